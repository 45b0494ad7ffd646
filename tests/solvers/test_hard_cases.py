"""Inputs on which a solver is tempted to give a wrong answer, and to call it converged."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg

import jaxprox as jp
from tests import exact
from tests.reference import close

_RNG = np.random.default_rng(0)
Z, E = np.float32(_RNG.normal(size=(100, 5))), np.float32(0.1 * _RNG.normal(size=100))
D, TRUTH = np.float32([1, 1e-3]), np.float32([1, 3, -5, 0, 0])


def squares(A, y, x):
    return jnp.sum((A @ x - y) ** 2) / 2


def as_function(A, y):
    return jp.LeastSquares(
        jax.tree_util.Partial(jnp.matmul, A), y, like=np.zeros(A.shape[1], A.dtype)
    )


def as_smooth(A, y):
    return jp.Smooth(jax.tree_util.Partial(squares, A, y), strong_convexity=0.0)


forms = pytest.mark.parametrize("form", [as_function, as_smooth])


@forms
def test_a_flat_direction_behind_a_stiff_one(form):
    def solve(s):
        solution = jp.minimize(form(np.diag(D), s * D), jp.L1(0.0), np.zeros(2, np.float32))
        return solution.x.sum(), solution

    (_, solution), slope = jax.value_and_grad(solve, has_aux=True)(1.0)
    assert solution.converged
    close(solution.x, [1, 1], 1e-5)
    close(slope, 2, 1e-4)


@pytest.mark.parametrize("tol", [None, 0])
def test_the_plain_iteration_says_that_it_has_not_converged(tol):
    def solve(d, s):
        loss = jp.LeastSquares(lambda x: d * x, s * d)
        solution = jp.forward_backward(
            loss, lambda x: x, jnp.zeros(2), 0.9, tol=tol, max_steps=3000
        )
        return solution.x.sum(), solution

    flatnesses = np.float32([[1, 0.3], [1, 1e-3], [1, 1e-5]])
    (_, solution), slope = jax.jit(jax.vmap(jax.value_and_grad(solve, 1, True), (0, None)))(
        flatnesses, 1.0
    )
    assert list(solution.converged) == [True, False, False]
    close(slope[0], 2, 1e-4)
    assert tol == 0 or np.isnan(slope[1:]).all()


@forms
def test_a_regression_with_one_large_column(form):
    for scale, through_A in (1e4, True), (100, False):
        A = Z * np.float32([scale, 1, 1, 1, 1])
        y = (A if through_A else Z) @ TRUTH + E
        solution = jp.minimize(form(A, y), jp.L1(5.0), np.zeros(5, np.float32))
        assert solution.converged
        close(solution.x, exact.lasso(A, y, 5.0), 1e-4)
        close(solution.x[1:3], [2.957, -4.930], 0, atol=1e-3)


def test_the_bound_holds_in_half_precision_and_near_underflow():
    third = jp.minimize(
        jp.LeastSquares(3 * jnp.eye(2, dtype=jnp.bfloat16), jnp.ones(2, jnp.bfloat16)), jp.L1(0.0)
    )
    assert 0 < np.linalg.norm(np.float64(third.x) - 1 / 3) <= third.error_bound < 0.01
    for a, y in (1e-10, 1e-30), (1e-10, 1e-20), (1e15, 1e-10), (1e-15, 1e15), (1, 1e-25), (1, 1e25):
        loss = jp.LeastSquares(np.float32(a * np.eye(2)), np.full(2, y, np.float32))
        solution, x = jp.minimize(loss, jp.L1(0.0)), float(loss.y[0]) / float(loss.A[0, 0])
        error = np.linalg.norm(np.float64(solution.x) - x)
        assert solution.converged, (a, y)
        assert error <= min(solution.error_bound, 1e-5 * x), (a, y)


@pytest.mark.parametrize(
    "term",
    [lambda x, s: (x - s) ** 2 / 2, lambda x, s: x**2 / 2 - x * s],
    ids=["square", "expanded"],
)
def test_the_bound_allows_for_the_rounding_inside_a_smooth_loss(term):
    samples = np.float32(1e3 * np.random.default_rng(0).normal(size=(60, 1000)))
    samples[30:] -= samples[30:].mean(1, keepdims=True)

    def mean(s):
        loss = jp.Smooth(lambda x: term(x[0], s).mean(), strong_convexity=1.0, smoothness=1.0)
        return jp.minimize(loss, jp.L1(0.0), jnp.zeros(1))

    solution = jax.jit(jax.vmap(mean))(samples)
    assert np.all(np.abs(solution.x[:, 0] - np.float64(samples).mean(1)) <= solution.error_bound)
    assert solution.error_bound.max() < 0.1


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_a_penalty_that_jumps_starts_from_a_continuous_stage():
    rng = np.random.default_rng(0)
    A, x = np.float32(rng.normal(size=(20, 50, 100))), np.zeros(100, np.float32)
    x[[90, 3, 41, 17, 66]] = 3, -2, 2, 1.5, -1
    y = A @ x + np.float32(0.1 * rng.normal(size=(20, 50)))

    def fit(penalty):
        return jax.jit(jax.vmap(lambda A, y: jp.minimize(jp.LeastSquares(A, y), penalty)))(A, y)

    for penalty in jp.L0(10.0), jp.TopK(5):
        solution = fit(penalty)
        assert solution.converged.all()
        assert np.all((solution.x != 0) == (x != 0)[None])

    @jax.jit
    @jax.vmap
    def objectives(A, y):
        loss, penalty = jp.LeastSquares(A, y), jp.Lp(60.0, 0.5)
        from_truth = jp.forward_backward(
            loss, lambda v: penalty.prox(v, 1 / 400), x, 1 / 400, tol=0, max_steps=999
        )
        return [
            loss.value(v) + penalty.value(v)
            for v in (jp.minimize(loss, penalty).x, from_truth.x, 0 * x)
        ]

    ours, from_truth, at_zero = objectives(A, y)
    assert np.all(ours <= from_truth * (1 + 1e-5))
    assert np.all(ours < at_zero)


@pytest.mark.parametrize("smooth", [False, True])
def test_separated_classes_are_named(smooth):
    noisy = Z[:, 0] + 10 * E > 0
    rare = np.c_[Z[:, :4], noisy & (Z[:, 4] > 0)].astype(np.float32)  # It marks one class alone.

    @jax.jit
    def fit(A, y, ridge):
        def function(x):
            return jax.nn.softplus(jnp.where(y, -1.0, 1.0) * (A @ x)).sum() + ridge * x @ x / 2

        loss = jp.Smooth(function) if smooth else jp.Logistic(A, y, intercept=True, ridge=ridge)
        return jp.minimize(loss, jp.MCP(1.0, 0.5), jnp.zeros(5))

    for A, y in (Z, Z[:, 0] > 0), (rare, noisy):
        solution = fit(A, y, 0.0)
        assert (solution.status, solution.guarantee) == (jp.Status.NO_MINIMISER, jp.Guarantee.NONE)
        assert "separation" in solution.message
        assert "ridge" in solution.message
        assert fit(A, y, 0.1).converged
    assert fit(Z, noisy, 0.0).converged


@pytest.mark.parametrize("dtype", [">f4", ">f8", ">i2", ">c8", np.longdouble, np.clongdouble])
def test_foreign_byte_order_and_extended_precision(dtype):
    close(jp.soft(np.ones(2, dtype), np.array(0.5, ">f4")), [0.5, 0.5], 0)
    close(jp.LeastSquares(np.eye(2).astype(dtype), np.ones(2, dtype)).value([0, 0]), 1, 0)


def test_a_frames_faulty_column_is_named():
    frame, y = pd.DataFrame({"age": [1.0, 2.0, 3.0]}), np.ones(3)
    for column, fault in [
        (["a", "b", "c"], "must hold numbers, got 'a'.*get_dummies"),
        (pd.Categorical(["a", "b", "a"]), "must hold numbers"),
        (pd.to_datetime(["2020-01-01"] * 3), "must hold numbers"),
        (pd.array([1, None, 3], "Int64"), "has missing values"),
        (pd.array([1, None, 3], "Float64"), "has missing values"),
    ]:
        for call in jp.LeastSquares, jp.Logistic, lambda A, y: jp.recover(A, y, 1):
            with pytest.raises((TypeError, ValueError), match=f"Column 'town' of A {fault}"):
                call(frame.assign(town=column), y)
    with pytest.warns(UserWarning, match="Column 'town' of A has missing values"):
        loss = jp.LeastSquares(frame.assign(town=[1.0, np.nan, 3.0]), y)
    assert np.isnan(loss.value([0, 0]))


def test_indexes_that_differ_draw_a_warning():
    frame, y = pd.DataFrame({"a": [1.0, 0, 0]}), pd.Series([0, 0, 1], [2, 1, 0])
    for call in jp.LeastSquares, jp.Logistic, lambda A, y: jp.recover(A, y, 0):
        with pytest.warns(UserWarning, match=r"matched by position.*y.loc\[A.index\]") as caught:
            call(frame, y)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="indexes of A and weights"):
        jp.LeastSquares(frame, y.to_numpy(), weights=y)
    assert jp.LeastSquares(frame, y.loc[frame.index]).value([1]) == 0


def test_operators_that_jax_cannot_trace_are_explained():
    import pylops

    for A in (
        scipy.sparse.linalg.aslinearoperator(Z),
        pylops.FirstDerivative(100),
        lambda x: np.cumsum(np.asarray(x)),
    ):
        with pytest.raises(TypeError, match=r"JAX cannot trace.*jax\.numpy"):
            jp.minimize(jp.LeastSquares(A, E), jp.L1(1.0), E)
    with pytest.raises(TypeError, match=r"function calls NumPy.*jax\.numpy"):
        jp.minimize(jp.Smooth(lambda x: np.linalg.norm(x)), jp.L1(1.0), E)


def test_the_smoothness_of_a_function_has_its_derivative():
    A = np.float32(np.random.default_rng(0).normal(size=(100, 80)))
    slope = jax.grad(lambda A: as_function(A, E).smoothness)(A)
    u, s, vh = np.linalg.svd(np.float64(A))
    close(slope, 2 * s[0] * np.outer(u[:, 0], vh[0]) / 0.95, 2e-3)
