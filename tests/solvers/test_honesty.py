"""On tables made to be hard, in float32: no false CONVERGED, broken bound or wrong derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy.special import expit

import jaxprox as jp
from tests import exact

LOSSES = {
    "dense": lambda A, y: jp.LeastSquares(A, y, intercept=True),
    "wide": jp.LeastSquares,
    "sparse": lambda A, y: jp.LeastSquares(BCOO.fromdense(A, nse=A.size), y),
    "function": lambda A, y: jp.LeastSquares(lambda x: A @ x, y),
    "smooth": lambda A, y: jp.Smooth(lambda x: jnp.sum((A @ x - y) ** 2) / 2),
    "logistic": lambda A, y: jp.Logistic(A, y, intercept=True),
    "smooth logistic": lambda A, y: jp.Smooth(
        lambda x: jnp.logaddexp(0, (1 - 2 * y) * (A @ x)).sum()
    ),
}


def slope_in_strength(A, x, intercept, logistic):
    """The derivative of sum(x), given the minimiser."""
    on, A = x != 0, np.float64(A)
    curvature = np.ones(len(A)) if logistic is None else expit(logistic) * expit(-logistic)
    if intercept:
        A = A - curvature @ A / curvature.sum()
    return -np.linalg.solve(A[:, on].T * curvature @ A[:, on], np.sign(x[on]))


@pytest.mark.long
@pytest.mark.parametrize("name", LOSSES)
def test_minimize(name):
    logistic, intercept = "logistic" in name, name in ("dense", "logistic")
    shape = (20, 40) if name == "wide" else (80, 12)

    @jax.jit
    def solve(A, y, strength):
        def fit(strength):
            solution = jp.minimize(LOSSES[name](A, y), jp.L1(strength), 0 * A[0])
            return solution.x, solution

        return jax.jvp(fit, (strength,), (jnp.ones_like(strength),), has_aux=True)[1:]

    converged = differentiated = 0
    for seed in range(200):
        A, y, strength = exact.hard_table(seed, *shape, logistic)
        x = (exact.logistic_lasso if logistic else exact.lasso)(A, y, float(strength), intercept)
        slope, solution = jax.device_get(solve(A, y, strength))
        error = np.linalg.norm(solution.x - x)
        assert error <= solution.error_bound, seed
        if not solution.converged:
            assert np.isnan(slope).all(), seed
            continue
        converged += 1
        assert error <= 2e-4 * np.linalg.norm(x), seed
        if np.isfinite(slope).all():
            differentiated += 1
            # An entry within the error of zero may be on either side of its kink.
            x = np.float64(solution.x)
            margins = A @ x + (solution.intercept if intercept else 0) if logistic else None
            expected = slope_in_strength(A, x, intercept, margins)
            assert np.linalg.norm(slope[x != 0] - expected) <= 1e-2 * np.linalg.norm(expected), seed
    assert converged >= 190
    assert differentiated >= 0.9 * converged


def test_forward_backward():
    @jax.jit
    def solve(A, y, strength):
        def fit(strength):
            loss, step = jp.LeastSquares(A, y), 1 / jnp.sum(A**2)
            solution = jp.forward_backward(
                loss, lambda x: jp.soft(x, step * strength), 0 * A[0], step
            )
            return solution.x, solution

        return jax.jvp(fit, (strength,), (jnp.ones_like(strength),), has_aux=True)[1:]

    converged = 0
    for seed in range(200):
        A, y, strength = exact.hard_table(seed, 40, 6)
        slope, solution = jax.device_get(solve(A, y, strength))
        if solution.converged:
            converged += 1
            x = exact.lasso(A, y, float(strength))
            # Its tol is relative to the point before shrinking.
            half = x + (y - A @ x) @ A / np.sum(A**2)
            assert np.linalg.norm(solution.x - x) <= 2e-4 * np.linalg.norm(half), seed
            expected = slope_in_strength(A, np.float64(solution.x), False, None)
            assert np.linalg.norm(slope[solution.x != 0] - expected) <= 1e-2 * np.linalg.norm(
                expected
            ), seed
    assert converged >= 20


def test_an_exact_fit_that_float32_cannot_resolve_is_not_converged():
    """Polynomials, with no noise to show that the gradient is rounding."""
    t, solve = np.linspace(0, 1, 50), jax.jit(lambda A, y: jp.minimize(jp.LeastSquares(A, y), None))
    verdicts = []
    for degree in range(2, 12):
        A = np.float32(np.vander(t, 12, increasing=True) * (np.arange(12) <= degree))
        y = A @ np.ones(12, np.float32)
        solution, x = solve(A, y), np.linalg.lstsq(np.float64(A), np.float64(y))[0]
        error = np.linalg.norm(solution.x - x)
        assert error <= solution.error_bound
        assert not solution.converged or error <= 2e-4 * np.linalg.norm(x), degree
        verdicts.append(bool(solution.converged))
    assert verdicts[:2] == [True, True]
    assert not verdicts[-1]
