"""Problems with a transform that float32 or ADMM alone cannot solve, against a conic solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close, gaussian


def solved(objective, x, *constraints):
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tight)
    return x.value


def second(x):
    return jnp.diff(x, 2, axis=0)


def tent(rng, n, *channels):
    shape = np.abs(np.arange(n) - 0.4 * n) / (n / 10)
    return (shape + 0.3 * rng.normal(size=(*channels, n))).T


@pytest.mark.parametrize("n", [300, pytest.param(1500, marks=pytest.mark.broad)])
def test_a_trend_with_outliers(n):
    for seed in range(5):
        y, x = tent(np.random.default_rng(seed), n), cp.Variable(n)
        y[::30] += 30
        fit = jp.minimize(jp.Huber(lambda x: x, y, 0.4, like=y), jp.L1(30.0), transform=second)
        assert (fit.status, fit.method) == (0, "multipliers")
        expected = solved(cp.sum(cp.huber(x - y, 0.4)) / 2 + 30 * cp.norm1(cp.diff(x, 2)), x)
        close(fit.x, expected, 0, atol=2e-4)


@pytest.mark.broad
def test_long_trends_that_share_their_knots():
    y, x = tent(np.random.default_rng(0), 600, 2), cp.Variable((600, 2))
    loss = jp.LeastSquares(lambda x: x, y, like=y)
    fit = jp.minimize(loss, jp.Grouped(jp.L1(200.0)), transform=second)
    bends = cp.norm(x[2:] - 2 * x[1:-1] + x[:-2], axis=1)
    expected = solved(cp.sum_squares(x - y) / 2 + 200 * cp.sum(bends), x)
    assert fit.converged
    close(fit.x, expected, 0, atol=1e-4)
    assert np.linalg.norm(fit.x - expected) <= fit.error_bound < np.inf
    assert 0 < np.count_nonzero(fit.split.any(1)) < 30


@pytest.mark.broad
def test_a_long_trend_under_mcp_is_the_weighted_lasso_of_its_own_slopes():
    y, x = tent(np.random.default_rng(0), 1000), cp.Variable(1000)
    loss = jp.LeastSquares(lambda x: x, y, like=y)
    fit = jp.minimize(loss, jp.MCP(300.0, 1e-2), transform=second)
    assert fit.converged
    slopes = 300 - np.abs(np.float64(fit.split)) / 1e-2
    expected = solved(cp.sum_squares(x - y) / 2 + slopes @ cp.abs(cp.diff(x, 2)), x)
    close(fit.x, expected, 0, atol=1e-4)


@pytest.mark.long
def test_the_remedy_for_pieces_that_are_too_long_works():
    def solve(y, strength):
        return jp.minimize(jp.Huber(lambda x: x, y, 0.4, like=y), jp.L1(strength), transform=second)

    y = tent(np.random.default_rng(0), 10_000)
    assert "average neighbouring samples" in solve(y, 1e3).message
    assert solve(y.reshape(-1, 10).mean(1), 10.0).converged


def pursuit(A, y, bound, **options):
    penalty, start = (jp.L1(1.0), jp.Shifted(jp.Ball(bound), y)), jnp.zeros(A.shape[1])
    return jp.minimize(None, penalty, start, transform=lambda x: (x, jnp.asarray(A) @ x), **options)


def test_basis_pursuit_on_rows_of_unlike_sizes_and_with_a_loose_bound():
    for seed in range(8):
        A, y, truth = gaussian(seed, 40, 100, k=5, noise=0)
        sizes = 10 ** np.random.default_rng(seed).uniform(-2, 2, 40)
        exact, bound = pursuit(A * sizes[:, None], y * sizes, 0.0), 0.99 * np.linalg.norm(y)
        loose, x = pursuit(A, y, bound), cp.Variable(100)
        assert exact.converged & loose.converged
        close(exact.x, truth, 0, atol=1e-5)
        close(loose.x, solved(cp.norm1(x), x, cp.norm(A @ x - y) <= bound), 0, atol=1e-5)


@pytest.mark.broad
def test_the_remedies_for_the_step_limit_of_admm_work():
    A, y, _ = gaussian(0, 150, 600, k=10)
    y[:5] += 50
    penalty, x = (jp.L1(12.0), jp.Shifted(jp.L1(1.0), y)), cp.Variable(600)
    expected = solved(12 * cp.norm1(x) + cp.norm1(A @ x - y), x)

    def solve(**options):
        return jp.minimize(None, penalty, np.zeros(600), transform=lambda x: (x, A @ x), **options)

    assert 'raise max_steps tenfold or pass method="multipliers"' in solve(max_steps=900).message
    for fit in solve(max_steps=100_000), solve(method="multipliers"):
        assert fit.converged
        close(fit.x, expected, 0, atol=1e-3)


def test_the_split_variable_is_exactly_feasible():
    A, y, _ = gaussian(0, 60, 30)
    penalty = jp.NonNegative(jp.TopK(4)), jp.Shifted(jp.Ball(0.0), np.ones(1))
    fit = jp.minimize(jp.LeastSquares(A, y), penalty, transform=lambda x: (x, x.sum(keepdims=True)))
    weights, total = fit.split
    assert fit.converged
    assert (weights >= 0).all() & (0 < np.count_nonzero(weights) <= 4) & (total == 1)
    close(weights, fit.x, 0, atol=1e-5)


@pytest.mark.parametrize("method", ["interior_point", "multipliers", "admm"])
@pytest.mark.broad(keep_every=3)
def test_the_split_variable_has_exact_zeros_and_the_derivative_of_the_transform(method):
    y = np.repeat([0, 2, 0.5], 10) + 0.1 * np.random.default_rng(0).normal(size=30)

    def jumps(strength):
        loss = jp.LeastSquares(lambda x: x, y, like=y)
        return jp.minimize(loss, jp.L1(strength), transform=jnp.diff, method=method).split

    found, slopes = jax.jvp(jumps, (2.0,), (1.0,))
    assert np.flatnonzero(found).tolist() == [9, 19]
    close(found[9::10], np.diff(y.reshape(3, 10).mean(1)) + np.array([-0.6, 0.6]), 1e-3)
    close(slopes[9::10], [-0.3, 0.3], 1e-3)


def test_a_column_y_takes_a_transform():
    A, y, _ = gaussian(0, 30, 8)
    expected = jp.minimize(jp.LeastSquares(A, y), jp.L1(3.0), transform=jp.differences)
    loss = jp.LeastSquares(A, y[:, None])
    close(jp.minimize(loss, jp.L1(3.0), transform=jp.differences).x[:, 0], expected.x, 1e-4)
    with pytest.raises(ValueError, match="x is a column, as y is"):
        jp.minimize(loss, jp.L1(3.0), transform=jnp.diff)


def test_two_of_four_converges_where_a_block_has_dead_inputs():
    for rows in range(4, 30, 3):
        A, y, _ = gaussian(rows, rows, 32, k=32)
        A[:, [1, 8, 9, 11, 20, 21, 22, 23]] = 0
        fit = jp.minimize(jp.LeastSquares(A, y), jp.Blocks(jp.TopK(2), 4))
        used = np.asarray(fit.x != 0)
        assert fit.converged
        close(A @ np.asarray(fit.x), A[:, used] @ np.linalg.lstsq(A[:, used], y)[0], 0, atol=1e-3)
