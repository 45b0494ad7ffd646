"""On tables made to be hard, in float32: no false CONVERGED, broken bound or wrong derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.special import expit

import jaxprox as jp
from tests import exact


def least_eigenvalue(A):
    """A lower bound, for the losses that cannot find it themselves."""
    A = np.float64(A)
    return np.float32(0.999 * np.linalg.svd(A, compute_uv=False)[-1] ** 2 * (len(A) >= A.shape[1]))


def softplus(A, y, x):
    return jnp.logaddexp(0, (1 - 2 * y) * (A @ x)).sum()


LOSSES = {
    "dense": lambda A, y, rho: jp.LeastSquares(A, y, intercept=True),
    "wide": lambda A, y, rho: jp.LeastSquares(A, y),
    "sparse": lambda A, y, rho: jp.LeastSquares(BCOO.fromdense(A, nse=A.size), y),
    "function": lambda A, y, rho: jp.LeastSquares(lambda x: A @ x, y, strong_convexity=rho),
    "smooth": lambda A, y, rho: jp.Smooth(
        lambda x: jnp.sum((A @ x - y) ** 2) / 2, strong_convexity=rho
    ),
    "logistic": lambda A, y, rho: jp.Logistic(A, y, intercept=True),
    "smooth logistic": lambda A, y, rho: jp.Smooth(
        lambda x: softplus(A, y, x) + RIDGE * x @ x / 2, strong_convexity=RIDGE
    ),
}
RIDGE = 1e-3


def slope_in_strength(A, x, intercept, logistic, ridge=0.0):
    """The derivative of sum(x), given the minimiser."""
    on, A = x != 0, np.float64(A)
    curvature = np.ones(len(A)) if logistic is None else expit(logistic) * expit(-logistic)
    if intercept:
        A = A - curvature @ A / curvature.sum()
    hessian = A[:, on].T * curvature @ A[:, on] + ridge * np.eye(on.sum())
    return -np.linalg.solve(hessian, np.sign(x[on]))


def hard_problems(name):
    """Each with its minimiser."""
    logistic, intercept = "logistic" in name, name in ("dense", "logistic")
    for seed in range(200):
        A, y, strength = exact.hard_table(
            seed, *((20, 40) if name == "wide" else (80, 12)), logistic
        )
        if logistic:
            x = exact.logistic_lasso(A, y, float(strength), intercept, RIDGE * ("smooth" in name))
        else:
            x = exact.lasso(A, y, float(strength), intercept)
        yield seed, A, y, strength, x


def is_honest(solution, x):
    error = np.linalg.norm(solution.x - x)
    accurate = error <= 2e-4 * np.linalg.norm(x)
    return error <= solution.error_bound and (accurate or not solution.converged)


@pytest.mark.long
@pytest.mark.parametrize("name", LOSSES)
def test_minimize_as_one_program(name):
    logistic, intercept = "logistic" in name, name in ("dense", "logistic")

    @jax.jit
    def solve(A, y, strength, rho):
        def fit(strength):
            solution = jp.minimize(LOSSES[name](A, y, rho), jp.L1(strength), 0 * A[0])
            return solution.x, solution

        return jax.jvp(fit, (strength,), (jnp.ones_like(strength),), has_aux=True)[1:]

    converged = differentiated = bounded = 0
    for seed, A, y, strength, x in hard_problems(name):
        slope, solution = jax.device_get(solve(A, y, strength, least_eigenvalue(A)))
        assert is_honest(solution, x), seed
        bounded += np.isfinite(solution.error_bound)
        if not solution.converged:
            assert np.isnan(slope).all(), seed
            continue
        converged += 1
        if np.isfinite(slope).all():
            differentiated += 1
            # An entry within the error of zero may be on either side of its kink.
            x, ridge = np.float64(solution.x), RIDGE * (name == "smooth logistic")
            margins = A @ x + (solution.intercept if intercept else 0) if logistic else None
            expected = slope_in_strength(A, x, intercept, margins, ridge)
            assert np.linalg.norm(slope[x != 0] - expected) <= 1e-2 * np.linalg.norm(expected), seed
    assert converged >= 195
    assert differentiated >= 0.97 * converged
    assert bounded >= (160 if name == "wide" else 195)


@pytest.mark.parametrize(
    "name",
    ["dense", "sparse", *(pytest.param(n, marks=pytest.mark.long) for n in ("wide", "logistic"))],
)
def test_minimize_on_the_host(name):
    converged = bounded = 0
    for seed, A, y, strength, x in hard_problems(name):
        solution = jax.device_get(jp.minimize(LOSSES[name](A, y, None), jp.L1(strength)))
        assert is_honest(solution, x), seed
        converged += solution.converged
        bounded += np.isfinite(solution.error_bound)
    assert converged >= 195
    assert bounded >= (160 if name == "wide" else 195)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_gradient_that_rounds_alike_three_times_is_no_evidence(form):
    """Two columns are so alike that one digit of their gradients moves x by 3e-4."""
    A, y, strength = exact.hard_table(136, 80, 12)
    for s in strength * np.float32(np.linspace(0.97, 1.03, 60)):
        solution = jp.minimize(jp.LeastSquares(form(A), y), jp.L1(s))
        assert is_honest(solution, exact.lasso(A, y, float(s))), s


def test_forward_backward():
    """A fixed step must converge wherever the nonzero entries' condition number allows it."""

    @jax.jit
    def solve(A, y, strength):
        def fit(strength):
            loss, step = jp.LeastSquares(A, y), 1 / jnp.sum(A**2)
            solution = jp.forward_backward(
                loss, lambda x: jp.soft(x, step * strength), 0 * A[0], step
            )
            return solution.x, solution

        return jax.jvp(fit, (strength,), (jnp.ones_like(strength),), has_aux=True)[1:]

    easy = 0
    for seed in range(600):
        A, y, strength = exact.hard_table(seed, 40, 6)
        slope, solution = jax.device_get(solve(A, y, strength))
        x = exact.lasso(A, y, float(strength))
        if np.sum(A**2) <= 100 * least_eigenvalue(A[:, x != 0]) and np.sum(
            A**2
        ) <= 1e3 * least_eigenvalue(A):
            easy += 1
            assert solution.converged, seed
        if solution.converged:
            # Its tol is relative to the point before shrinking.
            half = x + (y - A @ x) @ A / np.sum(A**2)
            assert np.linalg.norm(solution.x - x) <= 2e-4 * np.linalg.norm(half), seed
            expected = slope_in_strength(A, np.float64(solution.x), False, None)
            error = np.linalg.norm(slope[solution.x != 0] - expected)
            assert error <= 1e-2 * np.linalg.norm(expected), seed
        else:
            assert np.isnan(slope).all(), seed
    assert easy >= 40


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
