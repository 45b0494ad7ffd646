"""JAX's debugging modes accept valid input, and still stop at a NaN that is real."""

import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import ROWS, build
from tests.reference import close, gaussian

pytestmark = pytest.mark.usefixtures("unoptimised")
X, EYE = np.float32([0.0, -2.0, 3.5]), np.eye(3, dtype=np.float32)


def iterate(y=X, **options):
    return jp.forward_backward(jp.LeastSquares(EYE, y), jp.L1(1.0).prox, 0 * X, 1.0, **options).x


CALLS = {
    "one step": lambda: [iterate(tol=0, max_steps=1, record=r) for r in (False, True)],
    "no step": lambda: iterate(max_steps=0, record=True),
    "a gradient": lambda: jax.grad(lambda y: iterate(y, tol=0, max_steps=3).sum())(X),
    "minimize": lambda: jp.minimize(jp.LeastSquares(EYE, X), jp.L1(1.0)),
    "operators": lambda: [jp.firm(X, 1, 3), jp.convert(lambda u: jp.hard(u, 3.0), 1.0)(X)],
    "penalties": lambda: [jp.relax(build(name), 1.0).prox(X) for name in ROWS],
    "rules": lambda: jp.rules.step(1.0, jp.LeastSquares(EYE, X).smoothness, 1.0),
    "trials": lambda: (
        jp.monte_carlo(jax.random.key(0), lambda k: jp.sparse_signal(k, 3, 1), 9).mean
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_valid_input_gives_the_usual_answer(name):
    usual = jax.tree.leaves(CALLS[name]())
    for disabled in False, True:
        with jax.disable_jit(disabled), jax.debug_nans(True):
            for got, expected in zip(jax.tree.leaves(CALLS[name]()), usual, strict=True):
                close(got, expected, 1e-6)


TABLE, RESPONSE = map(jax.numpy.asarray, gaussian(0, 12, 6, dtype=np.float32)[:2])
ON_THE_DEVICE = {
    "operators": lambda A, y: [jp.soft(y, 0.1), jp.relax(jp.TopK(2), 1.0).prox(y)],
    "minimize": lambda A, y: jp.minimize(jp.LeastSquares(A, y, intercept=True), jp.L1(1.0)).x,
    "path": lambda A, y: jp.path(jp.LeastSquares(A, y), jp.L1, n_values=3).x,
    "recover": lambda A, y: jp.recover(A, y).x,
    "subsets": lambda A, y: jp.best_subsets(jp.LeastSquares(A, y), 2).x,
    "a step": lambda A, y: jp.solve(jp.methods.ForwardBackward(abs, 0.01), jp.LeastSquares(A, y)).x,
}


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_guards_against_transfers_and_infinities_let_a_call_through(name):
    usual = ON_THE_DEVICE[name](TABLE, RESPONSE)
    with jax.transfer_guard("disallow"), jax.debug_infs(True):
        guarded = ON_THE_DEVICE[name](TABLE, RESPONSE)
    close(guarded, usual, 0)


def test_a_real_nan_still_stops():
    with jax.disable_jit(), jax.debug_nans(True), pytest.raises(FloatingPointError):
        jax.vmap(lambda t: jp.soft(X, t))(np.float32([1, -1]))
