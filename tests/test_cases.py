"""Inputs that trip libraries of this kind, put through every operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxprox as jp
from tests.catalogue import OwnL0
from tests.reference import close

W = np.array([0, 0.5, 1, 2], np.float32)

# Each takes vectors of length 4 and a scale s, and is homogeneous in the two together.
ELEMENTWISE = {
    "soft": lambda x, s: jp.soft(x, s),
    "hard": lambda x, s: jp.hard(x, s),
    "firm": lambda x, s: jp.firm(x, s, 2 * s),
    "convert": lambda x, s: jp.convert(lambda u: jp.hard(u, 2 * s), 1.0)(x),
    "L1": lambda x, s: jp.L1(s).prox(x),
    "L0": lambda x, s: jp.L0(s * s).prox(x),
    "Lp": lambda x, s: jp.Lp(s**1.5, 0.5).prox(x),
    "MCP": lambda x, s: jp.MCP(s, 2.0).prox(x),
    "SCAD": lambda x, s: jp.SCAD(s, 3.0).prox(x),
    "CappedL1": lambda x, s: jp.CappedL1(s, s).prox(x),
    "LogSum": lambda x, s: jp.LogSum(s * s, s / 2).prox(x),
    "relaxed LogSum": lambda x, s: jp.relax(jp.LogSum(s * s, s / 2), 1.0).prox(x),
    "relaxed own": lambda x, s: jp.relax(OwnL0(s * s), 1.0).prox(x),
}
COUPLED = {
    "rowl": lambda x, s: jp.rowl(x, [0, s / 2, s, 2 * s]),
    "erowl": lambda x, s: jp.erowl(x, [0, s / 2, s, 2 * s], 1.0),
    "SLOPE": lambda x, s: jp.SLOPE([2 * s, s, s / 2, 0]).prox(x),
    "TopK": lambda x, s: jp.TopK(2).prox(x),
    "relaxed TopK": lambda x, s: jp.relax(jp.TopK(2), 1.0).prox(x),
    "relaxed TrimmedL1": lambda x, s: jp.relax(jp.TrimmedL1(1, s), 1.0).prox(x),
}


def on_squares(lift):
    def operator(x, s):
        x = jnp.asarray(x)
        penalty = jp.relax(lift(jp.TrimmedL1(1, s)), 1.0)
        return penalty.prox(x.reshape(*x.shape[:-1], 2, 2)).reshape(x.shape)

    return operator


OPERATORS = (
    ELEMENTWISE | COUPLED | {"Grouped": on_squares(jp.Grouped), "Spectral": on_squares(jp.Spectral)}
)
JITTED = {name: jax.jit(operator) for name, operator in OPERATORS.items()}
operators = pytest.mark.parametrize("name", OPERATORS)
X = np.float32([[3, -1.25, 0.25, 1.75], [2, -2, 2, 2], [0, 0, 0, 0], [5, 0, 0, -0.125]])


@operators
def test_nan_stays_in_its_entry_or_its_vector(name):
    x = X.copy()
    x[0, 2] = np.nan
    expected = np.array(JITTED[name](X, 1.0))
    expected[0, 2 if name in ELEMENTWISE else slice(None)] = np.nan
    np.testing.assert_array_equal(JITTED[name](x, 1.0), expected)


@operators
def test_an_infinite_entry_is_never_a_finite_number(name):
    x = X.copy()
    x[0, 2] = -np.inf
    out = np.asarray(JITTED[name](x, 1.0))
    assert out[0, 2] == -np.inf or (name not in ELEMENTWISE and np.isnan(out[0, 2]))
    close(out[1:], JITTED[name](X, 1.0)[1:], 0)


@pytest.mark.parametrize("name", [n for n in OPERATORS if "TopK" not in n])
def test_a_bad_traced_parameter_gives_nan(name):
    for s in [np.nan] if name in ("L0", "relaxed own") else [np.nan, -1.0]:
        assert np.isnan(JITTED[name](X, s)).all()


@operators
@given(
    entries=st.lists(st.integers(-40, 40), min_size=16, max_size=16),
    scale=st.sampled_from([2.0**-50, 2.0**-8, 2.0**50]),
)
def test_scale_signs_and_shrinkage_with_many_ties(name, entries, scale):
    x, operator = np.float32(entries).reshape(4, 4) / 8, JITTED[name]
    x *= np.float32(1.001)  # Off the jumps, where rounding may pick either side.
    out = np.asarray(operator(x, 1.0))
    close(np.asarray(operator(scale * x, scale)) / scale, out, 1e-5)
    close(operator(-x, 1.0), -out, 1e-5)
    assert np.all(np.linalg.norm(out, axis=-1) <= np.linalg.norm(x, axis=-1) * (1 + 1e-5))


@operators
def test_gradients_at_kinks_are_finite(name):
    gradient = jax.jit(jax.grad(lambda x, s: (OPERATORS[name](x, s) * W[None]).sum(), (0, 1)))
    assert all(np.isfinite(g).all() for g in gradient(X, 1.0))


@pytest.mark.usefixtures("x64")
@operators
def test_floats_keep_their_dtype_and_empty_batches_their_shape(name):
    for dtype in jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64, jnp.complex64:
        for shape in (3, 4), (0, 4):
            out = jax.eval_shape(
                lambda x: OPERATORS[name](x, 1.0), jax.ShapeDtypeStruct(shape, dtype)
            )
            assert (out.shape, out.dtype) == (shape, dtype)


@pytest.mark.parametrize("name", ["soft", "convert", "erowl", "MCP", "relaxed TopK"])
def test_containers_and_low_precision(name):
    whole, operator = [3, -1, 0, 2], OPERATORS[name]
    expected = operator(np.float32(whole), 1.0)
    for x in whole, tuple(whole), np.int8(whole), pd.Series(whole), pd.Series(whole, dtype="Int64"):
        out = operator(x, 1)
        assert out.dtype == np.float32
        close(out, expected, 0)
    close(np.float32(operator(jnp.bfloat16(whole), 1.0)), expected, 2**-8)


def test_solvers_take_frames_lists_and_integers():
    A, y = pd.DataFrame({"a": [2, 0, 0], "b": [0.0, 2.0, 0.0]}), pd.Series([6, 1, 0])
    for A_, y_ in (A, y), (A.to_numpy(int).tolist(), tuple(y)):
        loss = jp.LeastSquares(A_, y_)
        close(jp.minimize(loss, jp.L1(4)).x, [2, 0], 1e-5)
        close(jp.forward_backward(loss, lambda x: jp.soft(x, 1), [0, 0], 0.25).x, [2, 0], 1e-5)
        close(jp.recover(A_, y_, 1).x, [3, 0], 1e-5)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex64])
def test_solvers_keep_the_dtype(dtype):
    def solutions(A, y):
        loss = jp.LeastSquares(A, y)
        iterated = (
            jp.forward_backward(loss, jp.L1(0.1).prox, 0 * A[0], 0.1, tol=t) for t in (0, None)
        )
        others = (
            jp.minimize(loss, jp.relax(jp.TopK(1), 1.0)),
            jp.recover(A, y, 1),
            jp.path(loss, jp.L1, [1.0]),
        )
        return [solution.x for solution in (*iterated, *others)]

    shapes = (jax.ShapeDtypeStruct(shape, dtype) for shape in [(5, 3), (5,)])
    assert {x.dtype for x in jax.eval_shape(solutions, *shapes)} == {jnp.dtype(dtype)}


def test_known_values_at_the_edges():
    close(jp.MCP(1, 2).prox([5.0, 3.0], 8), [5, 0], 0)
    close(jp.L0(2).prox([1.9, 2.1]), np.float32([0, 2.1]), 0)
    close(jp.TopK(1).prox([2.0, 2.0, 2.0]), [2, 0, 0], 0)
    close(jp.relax(jp.TopK(1), 1).prox([2.0, 2.0, 2.0]), [1, 1, 1], 1e-6)
    for form in lambda p: p, lambda p: jp.relax(p, 1.0):
        close(form(jp.TopK(0)).prox(X), 0 * X, 0)
        close(form(jp.TopK(4)).prox(X), X, 0)


@pytest.mark.parametrize(
    "penalty",
    [jp.L0(1.0), OwnL0(1.0), jp.CappedL1(1.0, 1.0), jp.ROWL(W), jp.TopK(2), jp.TrimmedL1(1, 1.0)],
)
def test_float32_has_the_zeros_and_the_digits_of_float64_at_any_delta(penalty):
    x = np.float32(np.random.default_rng(0).normal(size=(100, 4)) * 2)
    # Copied, since JAX's cache confuses one NumPy array that is traced with and without x64.
    prox = jax.jit(lambda x, delta: jp.relax(jax.tree.map(np.array, penalty), delta).prox(x))
    for delta in 1e-6, 1e-3, 1.0, 1e3, 1e6:
        single = np.asarray(prox(x, delta))
        with jax.enable_x64(True):
            double, nudged = (
                np.asarray(prox(x.astype(float) * f, delta))
                for f in (1, 1 + 1e-7 * W[None].astype(float))
            )
        close(single == 0, double == 0, 0)
        # The second term is what rounding the input itself does on the steep piece.
        assert np.all(
            np.abs(single - double)
            <= 5e-7 * np.abs(x).max(-1, keepdims=True) + 8 * np.abs(nudged - double)
        )


def test_numpy_arrays_can_be_mapped_inside_jit():
    def everything(x, s):
        loss = jp.LeastSquares(X, x)
        solvers = [jp.forward_backward(loss, lambda v: jp.soft(v, s), x, s, tol=t) for t in (0, s)]
        solvers += [
            jp.minimize(loss, jp.L1(s), x, step=s),
            jp.minimize(jp.Smooth(lambda v: s * v @ x), jp.L1(s), x),
        ]
        return [
            *(f(x, s) for f in OPERATORS.values()),
            *(r.x for r in solvers),
            jp.L1(s).potential(x) * x,
        ]

    shapes = jax.eval_shape(lambda: jax.vmap(everything)(X, W))
    assert {out.shape for out in shapes} == {X.shape}
