"""A deadlock would hang the suite, so these tests look for its cause in the lowered program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._jax import factorise
from jaxprox._jax.batching import when
from tests.catalogue import OwnROWL
from tests.reference import close

pytestmark = pytest.mark.usefixtures("x64")


def factorising_calls(A):
    loss, nuclear = jp.LeastSquares(A, A[:, 0]), jp.Spectral(jp.L1(1.0))
    return [
        loss.strong_convexity,
        jp.minimize(loss, jp.L1(1.0)).error_bound,
        jp.LeastSquares(lambda v: A @ v, A[:, 0], like=A[0]).smoothness,
        jp.recover(A, A[:, 0], 2).x,
        nuclear.prox(A.reshape(2, 10, 16)),
        nuclear.value(A),
        jp.relax(OwnROWL(np.arange(3.0)), 1.0).prox(A[0, :3]),
    ]


@pytest.mark.skipif(not factorise.BATCHES_CAN_DEADLOCK, reason="this JAX cannot deadlock")
def test_no_lapack_call_is_batched_in_values_or_gradients():
    def total(stack):
        return sum(out.sum() for out in jax.vmap(factorising_calls)(stack))

    text = jax.jit(jax.value_and_grad(total)).lower(np.ones((3, 20, 16))).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]*)x\w+>", text)
    assert len(shapes) > 5
    assert [shape for shape in shapes if shape.count("x") > 1] == []


def test_taking_turns_changes_no_value_and_no_derivative():
    stack = np.random.default_rng(0).normal(size=(2, 3, 4, 2))

    def results(values, inverse):
        def size(a):
            return (values(a) ** 3).sum() + inverse(a)[0, 1]

        nested = jax.vmap(jax.vmap(size))
        return jax.jit(lambda s: (nested(s), jax.hessian(lambda s: nested(s).sum())(s)))(stack)

    ours = results(
        lambda a: factorise.svd(a, compute_uv=False),
        lambda a: factorise.in_turn(jnp.linalg.pinv, a),
    )
    for got, expected in zip(ours, results(jnp.linalg.svdvals, jnp.linalg.pinv), strict=True):
        close(got, expected)


def test_a_fallback_runs_only_if_some_lane_needs_it():
    calls = []

    def fallback():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.float64(-1)

    choose = jax.jit(jax.vmap(jax.vmap(lambda v: when(v <= 0, fallback, v))))
    close(choose(np.array([[1.0, 2], [3, 4]])), [[1, 2], [3, 4]])
    assert not calls
    close(choose(np.array([[1.0, 2], [0, 4]])), [[1, 2], [-1, 4]])
    assert calls
