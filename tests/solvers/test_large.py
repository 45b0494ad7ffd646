"""Problems large enough for working sets, estimated scales and conjugate gradients alone."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import Lasso

import jaxprox as jp
from jaxprox._jax import programs
from tests import exact
from tests.reference import close, gaussian


def scaled_table(m, n, k):
    A, y, _ = gaussian(0, m, n, k)
    return np.float32(
        A * np.geomspace(0.1, 10, n)[np.random.default_rng(0).permutation(n)]
    ), np.float32(y)


def relative_error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


@pytest.mark.long
def test_a_path_whose_support_outgrows_the_working_set():
    A, y = scaled_table(500, 340, 30)
    strengths = np.float32([1e4, 300, 30, 3, 0.1])
    path = jp.path(jp.LeastSquares(A, y, intercept=True), jp.L1, strengths)
    assert path.converged.all()
    assert np.count_nonzero(path.x[-1]) > 256
    for x, bound, strength in zip(path.x, path.error_bound, strengths, strict=True):
        expected = exact.lasso(A, y, float(strength), intercept=True)
        assert np.linalg.norm(x - expected) <= min(bound, 1e-5 * np.linalg.norm(expected))
        assert bound <= 1e-2 * np.linalg.norm(expected)


@pytest.mark.long
def test_a_small_wide_matrix_at_a_weak_strength():
    A, y = scaled_table(60, 401, 8)
    solution = jp.minimize(jp.LeastSquares(A, y), jp.L1(0.01))
    assert solution.converged
    assert relative_error(solution.x, exact.lasso(A, y, 0.01)) <= 1e-4


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_lanes_with_their_own_strengths_for_each_column():
    A, y = scaled_table(60, 400, 8)
    strengths = np.float32(np.linalg.norm(A, axis=0) * np.array([[3], [0.3], [0.003], [np.nan]]))
    solution = jax.jit(jax.vmap(lambda s: jp.minimize(jp.LeastSquares(A, y), jp.L1(s))))(strengths)
    assert list(solution.status) == [*[jp.Status.CONVERGED] * 3, jp.Status.NONFINITE_INPUT]
    for x, bound, s in zip(solution.x[:3], solution.error_bound, strengths, strict=False):
        expected = exact.lasso(A, y, np.float64(s))
        assert relative_error(x, expected) <= 1e-4
        assert np.linalg.norm(x - expected) <= bound


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_a_sorted_penalty_on_a_working_set():
    A, y, _ = gaussian(0, 60, 400, 8, dtype=np.float32)
    loss, penalty = jp.LeastSquares(A, y), jp.TrimmedL1(0, 5.0)  # It is the lasso.
    solution = jp.minimize(loss, penalty, np.zeros(400))
    assert solution.converged
    assert relative_error(solution.x, exact.lasso(A, y, 5.0)) <= 1e-5


def test_the_guarantee_of_a_large_tall_problem_follows_rho():
    A, y, _ = gaussian(0, 700, 330, 10, dtype=np.float32)
    rho = np.linalg.eigvalsh(np.float64(A).T @ A)[0]
    shares = np.float32([0.5, 0.5, 0.98, 1.02, 5])
    path = jp.path(
        jp.LeastSquares(A, y), lambda share: jp.MCP(20.0, 1 / (share * np.float32(rho))), shares
    )
    assert path.converged.all()
    assert np.array_equal(path.guarantee == jp.Guarantee.GLOBAL, shares < 1)
    assert np.array_equal(np.isfinite(path.error_bound), shares < 1)


def test_a_large_sparse_matrix_is_not_made_dense():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (1000, 5000), density=0.005, format="csr", rng=rng, dtype=np.float32
    )
    y = np.float32(A @ (np.arange(5000) < 40) + 0.1 * rng.normal(size=1000) + 3)
    loss = jp.LeastSquares(A, y, intercept=True)
    traced = jax.jit(jp.minimize).trace(loss, jp.L1(1.0))
    assert programs.largest_array(traced.jaxpr.jaxpr) <= 16 * A.nnz
    solve = traced.lower().compile()
    for strength in 0.5, 0.1:
        peer = Lasso(strength / 1000, tol=1e-10, max_iter=10**5).fit(
            A.toarray().astype(float), np.float64(y)
        )
        solution = solve(loss, jp.L1(strength))
        assert solution.converged
        assert relative_error(solution.x, peer.coef_) <= 1e-4
        close(solution.intercept, peer.intercept_, 1e-4)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_scales_of_a_large_function_are_found(smooth):
    gains = np.float32(np.geomspace(1e-3, 1e3, 3000))
    x = np.float32(np.random.default_rng(0).normal(size=3000))

    def A(v):
        return gains * v + jnp.roll(gains * v, 1) / 2

    y = A(x / gains)
    loss = jp.Smooth(lambda v: jnp.sum((A(v) - y) ** 2) / 2) if smooth else jp.LeastSquares(A, y)
    solution = jp.minimize(loss, jp.L1(0.0), np.zeros(3000))
    assert solution.converged
    assert solution.steps < 500
    close(gains * solution.x, x, 1e-4)


both_ways = pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.long)], ids=["eager", "jit"]
)


@both_ways
def test_a_support_that_nears_the_number_of_rows(wrap):
    A, y, _ = gaussian(0, 280, 900, 20, noise=0.5, dtype=np.float32)
    solve = wrap(lambda strength: jp.minimize(jp.LeastSquares(A, y), jp.L1(strength)))
    for strength in 0.5, 0.003:
        solution, x = solve(strength), np.zeros(900)
        on = np.asarray(solution.x != 0)
        assert solution.converged
        assert 256 < on.sum() <= 280
        assert solution.steps < 4000
        # The exact solution on that support is the minimiser if it meets the conditions.
        B, signs = np.float64(A[:, on]), np.sign(np.float64(solution.x)[on])
        x[on] = np.linalg.solve(B.T @ B, y @ B - strength * signs)
        assert np.array_equal(np.sign(x[on]), signs)
        assert np.abs((y - A @ x) @ A).max() <= strength * (1 + 1e-6)
        assert relative_error(solution.x, x) <= 1e-4


@both_ways
@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.Logistic])
def test_a_sparse_table_with_an_offset_column_fits_as_its_dense_twin(wrap, kind):
    rng = np.random.default_rng(0)
    levels, year = rng.integers(0, 400, 2000), rng.integers(2015, 2025, 2000)
    A = np.float32(np.c_[np.eye(400)[levels], year])
    effects = 3 * rng.normal(size=400) * (rng.uniform(size=400) < 0.2)
    y = np.float32(effects[levels] + 0.3 * (year - 2020) + rng.normal(size=2000))
    if kind is jp.Logistic:
        y, x = y > 0, exact.logistic_lasso(A, y > 0, 2.0, True)
    else:
        x = exact.lasso(A, y, 2.0, True)
    solution = wrap(jp.minimize)(kind(scipy.sparse.csr_array(A), y, intercept=True), jp.L1(2.0))
    assert solution.converged
    assert relative_error(solution.x, x) <= 2e-5
    assert np.linalg.norm(solution.x - x) <= solution.error_bound < 0.1
    close(solution.intercept, jp.minimize(kind(A, y, intercept=True), jp.L1(2.0)).intercept, 1e-5)


def test_an_entry_stored_twice_does_not_pass_for_a_missing_one():
    entries = np.float32([3, 3, 5, 1, 2]), np.int32([[0, 0], [0, 0], [1, 0], [1, 1], [2, 1]])
    A, y, x = BCOO(entries, shape=(3, 2)), np.float32([1, 2, 4]), np.float32([1, -2])
    residual = np.float64(A.todense()) @ x - y
    close(jp.LeastSquares(A, y, intercept=True).value(x), 3 * residual.var() / 2, 1e-6)


def test_the_host_needs_little_memory_beside_a_large_matrix():
    rng = np.random.default_rng(0)
    sparse = scipy.sparse.random_array((20_000, 4000), density=0.01, rng=rng, dtype=np.float32)
    for A in sparse, rng.standard_normal((400, 20_000), np.float32):
        loss = jp.LeastSquares(A, A @ np.float32(np.arange(A.shape[1]) < 20), intercept=True)
        jp.minimize(loss, jp.L1(5.0))  # Compiling is not to count.
        tracemalloc.start()
        solution, peak = jp.minimize(loss, jp.L1(5.0)), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert solution.converged
        assert peak <= 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(loss.A))
