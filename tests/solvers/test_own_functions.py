"""Users' own penalties and losses, which may lack the derivatives that a Newton step asks for."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from tests import exact
from tests.catalogue import OwnL0
from tests.reference import close, gaussian

A, Y, _ = gaussian(0, 30, 5, dtype=np.float32)
RAW = A * np.float32([1e3, 1, 1e-2, 1, 10])
LASSO = exact.lasso(A, Y, 2.0)


class AtLeast(jp.Separable):
    bound: np.ndarray
    weak_convexity = 0.0

    def value(self, x):
        return jnp.where(x >= self.bound, 0.0, jnp.inf).sum(-1)

    def prox(self, x, step=1.0):
        return jnp.maximum(x, self.bound)


def on_host(fn, like, *arguments):
    return jax.pure_callback(fn, jax.ShapeDtypeStruct(like.shape, like.dtype), *arguments)


def host_soft(x, threshold):
    return on_host(lambda x, t: np.sign(x) * np.maximum(np.abs(x) - t, 0), x, x, threshold)


class HostL1(jp.Separable):
    def value(self, x):
        return 2 * jnp.abs(x).sum(-1)

    def prox(self, x, step=1.0):
        return host_soft(x, 2 * step)


def test_a_constraint_for_each_entry_on_a_raw_table():
    bound = np.float32([-1, 0.5, -3, 0.1, -1])
    expected = scipy.optimize.lsq_linear(np.float64(RAW), np.float64(Y), (bound, np.inf), "bvls").x
    solution = jp.minimize(jp.LeastSquares(RAW, Y), AtLeast(bound))
    assert (solution.status, solution.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    assert np.all(solution.x >= bound)
    close(solution.x, expected, 1e-5)


@pytest.mark.long
def test_penalties_that_jump_do_not_depend_on_the_columns_units():
    for penalty in OwnL0(0.3), jp.TopK(2):
        plain, raw = (jp.minimize(jp.LeastSquares(a, Y), penalty) for a in (A, RAW))
        assert raw.converged
        assert 0 < np.count_nonzero(raw.x) < 5
        close(RAW @ raw.x, A @ plain.x, 1e-5)


def test_a_prox_that_calls_the_host():
    loss = jp.LeastSquares(A, Y)
    for solution in (
        jp.minimize(loss, HostL1(), np.zeros(5)),
        jp.forward_backward(loss, lambda x: host_soft(x, jnp.float32(0.02)), np.zeros(5), 0.01),
    ):
        assert solution.converged
        close(solution.x, LASSO, 1e-4)


@pytest.mark.parametrize("host", [False, True])
def test_a_loss_with_a_gradient_of_its_own(host):
    @jax.custom_vjp
    def function(x):
        return jnp.sum((A @ x - Y) ** 2) / 2

    def gradient(x):
        return on_host(lambda x: (A @ np.asarray(x) - Y) @ A, x, x) if host else (A @ x - Y) @ A

    function.defvjp(lambda x: (function(x), x), lambda x, g: (g * gradient(x),))
    solution = jp.minimize(jp.Smooth(function), jp.L1(2.0), np.zeros(5))
    assert solution.converged
    close(solution.x, LASSO, 1e-4)


@pytest.mark.long
def test_losses_whose_curvature_misleads():
    """Huber's has none at the start, Poisson's overflows, and Rosenbrock's is not convex."""
    counts = np.float32(np.random.default_rng(0).poisson(np.exp(3 + A[:, 0])))

    def huber(x):
        r = jnp.abs(A @ x - 1e3 * (Y + 3))
        return jnp.where(r < 1, r**2 / 2, r - 0.5).sum()

    def poisson(x):
        z = RAW @ x + 3
        return (jnp.exp(z) - counts * z).sum()

    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    for function in huber, poisson, rosenbrock:
        solution = jp.minimize(jp.Smooth(function), None, np.zeros(5))
        assert solution.converged, function
        with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
            x = np.float64(solution.x)
            newton = np.linalg.solve(
                jax.jit(jax.hessian(function))(x), jax.jit(jax.grad(function))(x)
            )
        assert np.linalg.norm(newton) <= 1e-4 * np.linalg.norm(x), function


@pytest.mark.usefixtures("unoptimised")
def test_a_loss_that_is_straight_almost_everywhere():
    """Huber's, with residuals a thousand times its threshold, against a conic solver."""

    def huber(A, y, x):
        r = jnp.abs(A @ x - y)
        return jnp.where(r < 1, r**2 / 2, r - 0.5).sum()

    solve = jax.jit(lambda A, y: jp.minimize(jp.Smooth(lambda x: huber(A, y, x)), None, 0 * A[0]))
    for seed in range(30):
        A, y, _ = gaussian(seed, 30, 5, dtype=np.float32)
        solution, x = solve(A, 1e3 * (y + 3)), cp.Variable(5)
        cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - (y + 3), 1e-3)) * 1e3)).solve("CLARABEL")
        assert solution.converged, seed
        assert np.linalg.norm(solution.x - 1e3 * x.value) <= 1e-4 * np.linalg.norm(solution.x), seed


def test_an_objective_with_no_floor_does_not_converge():
    solution = jp.minimize(jp.Smooth(lambda x: 3 * x.sum()), jp.L1(1.0), np.zeros(2))
    assert solution.status in (jp.Status.DIVERGED, jp.Status.NO_MINIMISER)
