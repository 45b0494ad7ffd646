"""`recover`, told k."""

import hypothesis
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import strategies as st
from sklearn.linear_model import orthogonal_mp

import jaxprox as jp
from experiments.benchmarks.problems import correlated
from jaxprox.linalg import sparse
from tests.recovery.exhaustive import best_swap, cancer, least_squares, squares
from tests.reference import check_derivatives, close, gaussian
from tests.test_functions import compilations

quick = pytest.mark.usefixtures("unoptimised")


def support(solution):
    x = np.asarray(solution.x)
    return np.flatnonzero(x.reshape(len(x), -1).any(1)).tolist()


@pytest.mark.long
def test_success_rate_with_columns_of_any_scale():
    """It is 94.5% over 1,000 trials, so fewer than 20 of 24 has a chance of 1%."""
    scales, successes = np.geomspace(1e-3, 1e3, 100, dtype=np.float32), 0
    for seed in range(24):
        A, y, x = correlated(seed, 25, 100, 10, 30, 0)
        successes += (
            np.sum((np.asarray(jp.recover(A * scales, y, 10).x) * scales - x) ** 2) < x @ x / 100
        )
    assert successes >= 20


def test_best_subsets_of_a_raw_table_of_any_size():
    with compilations() as seen:
        for seed in range(27):
            (A, y, _), k = cancer(seed, 100, 12), seed % 9
            solution = jax.device_get(jp.recover(A, y, k))
            assert solution.converged
            assert len(support(solution)) == k
            close(squares(A, y, solution.x), least_squares(A, y, k), 1e-4, atol=0)
            close(solution.residual**2 * (y @ y), squares(A, y, solution.x), 1e-4, atol=0)
    assert len(seen) <= 2  # The tabu search, and the relaxed starts.


@quick
@hypothesis.given(
    st.integers(0, 999), st.integers(1, 8), st.lists(st.integers(-25, 25), min_size=12, max_size=12)
)
@pytest.mark.broad
def test_units_and_order_do_not_matter(seed, k, exponents):
    (A, y, _), order = cancer(seed, 100, 12), np.random.default_rng(seed).permutation(12)
    B = np.float32(A * 10.0 ** np.array(exponents))[:, order]
    close(jp.recover(B, y * 1e-5, k).residual, jp.recover(A, y, k).residual, 1e-4, atol=0)


def twelve_columns():
    rng = np.random.default_rng(0)
    Z, e = rng.normal(size=(100, 5)), 0.1 * rng.normal(size=100)
    return np.c_[Z, rng.normal(size=(100, 7))], e


def test_a_column_with_a_large_offset():
    Z, e = twelve_columns()
    A = np.float32(np.c_[np.ones(100), 1.7e9 + 2e4 * Z[:, 0], Z[:, 1:11]])
    y = np.float32(Z[:, :3] @ [3, 1, -5] + e)
    solution = jax.device_get(jp.recover(A, y, 4))
    assert support(solution) == [0, 1, 2, 3]
    # Rounding two coefficients that cancel at 2.5e5 moves each prediction by up to 0.02.
    assert 0.8046 < squares(A, y, solution.x) < 0.8047 + 100 * 0.02**2
    close(solution.residual**2 * (y @ y), squares(A, y, solution.x), 1e-3, atol=0)


@pytest.mark.parametrize(
    ("value", "dtype"), [(0.1, np.float32), (0.1, float), (1000.1, np.float32)]
)
def test_what_centring_leaves_of_a_constant_column_is_not_used(value, dtype):
    Z, e = twelve_columns()
    A = np.c_[np.full(100, value), Z[:, 1:]].astype(dtype)
    A, y = A - A.mean(0), Z[:, 1:3] @ [1, 2] + e + 1
    assert A[0, 0] != 0
    assert 0 not in support(jp.recover(A, y, 8))
    A[:, 0] = 1
    close(jp.recover(A * np.r_[1, [1e9] * 11], y, 3).x[0], y.mean(), 1e-4)
    close(jp.recover(A * np.geomspace(0.01, 1e4, 12), y, 3).x[0], 100 * y.mean(), 1e-4)


def test_dependent_columns_are_left_out():
    Z, e = twelve_columns()
    A = np.float32(np.c_[Z[:, :3], Z[:, :3] @ Z[:3, :8], np.zeros(100)])
    solution = jax.device_get(jp.recover(A, Z[:, 0] + e, 8))
    assert len(support(solution)) == 3
    close(squares(A, Z[:, 0] + e, solution.x), least_squares(Z[:, :3], Z[:, 0] + e, 3), 1e-4)


def test_a_result_out_of_range_is_not_passed_off():
    A, y, _ = cancer(0, 100, 12)
    for scale in 1e-30, 1e30:
        solution = jp.recover(A * scale, y / scale, 2)
        assert solution.status == jp.Status.NONFINITE_INPUT
        assert np.isnan(solution.x).all()


@quick
def test_nonnegative_subsets_with_an_intercept():
    for seed in range(16):
        (A, y, _), k = cancer(seed, 100, 10), 1 + seed % 8
        solution = jax.device_get(jp.recover(A, y, k, intercept=True, nonnegative=True))
        assert solution.x.min() >= 0
        expected = least_squares(A, y, k, intercept=True, nonnegative=True)
        close(squares(A, y, solution.x, solution.intercept), expected, 1e-4, atol=0)


@quick
def test_nonnegative_columns_of_y_each_use_part_of_the_support():
    rng = np.random.default_rng(0)
    A, x = rng.uniform(size=(30, 9)), np.zeros((9, 3))
    x[[1, 4, 7]] = [[1, 2, -0.3], [2, -0.3, 1], [0, 1, 2]]
    y = A @ x + 0.01 * rng.normal(size=(30, 3))
    solution = jp.recover(A, y, 3, nonnegative=True)
    assert support(solution) == [1, 4, 7]
    expected = [scipy.optimize.nnls(A[:, [1, 4, 7]], column)[0] for column in y.T]
    close(np.asarray(solution.x)[[1, 4, 7]].T, expected, 1e-4)


@quick
@pytest.mark.usefixtures("x64")
def test_awkward_complex_matrices_in_one_batch():
    A, y, _ = gaussian(0, 9, 6, dtype=complex)
    y = np.c_[y, gaussian(1, 9, 6, dtype=complex)[1]]
    awkward = A, A * [0, 1, 1, 1, 1, 1], A[:, [0, 0, 1, 1, 2, 3]], 0 * A, A[:, [0] * 6]
    cases = [*((B, y) for B in awkward), (A, 0 * y)]
    batch = map(np.stack, zip(*cases, (A, y * np.nan), (A * np.nan, y), strict=True))
    solution = jax.device_get(jax.vmap(lambda A, y: jp.recover(A, y, 3))(*batch))
    assert solution.status.tolist() == [jp.Status.CONVERGED] * 6 + [jp.Status.NONFINITE_INPUT] * 2
    for (A, y), x in zip(cases, solution.x, strict=False):
        close(squares(A, y, x), least_squares(A[:, A.any(0)], y, min(3, A.any(0).sum())))


@quick
@pytest.mark.usefixtures("x64")
def test_derivatives():
    A, y, _ = gaussian(0, 9, 4)

    def fit(A, y):
        solution = jp.recover(A, y, intercept=True)
        return solution.x + solution.intercept

    check_derivatives(fit, (A, 1 + y + A[:, 0]))


@quick
def test_a_large_matrix_beats_matching_pursuit_and_no_swap_helps():
    """It has a working set. The first of its descents is enough, unless the problem is hard."""
    steps = []
    for seed in range(4):
        A, y, _ = correlated(seed, 100, 400, 8, 15, 0.9)
        solution = jax.device_get(jp.recover(A, y, 8, max_k=24))
        A, chosen = np.float64(A) / np.linalg.norm(A, axis=0), support(solution)
        cost = solution.residual**2 * (y @ y)
        assert cost <= squares(A, y, orthogonal_mp(A, y, n_nonzero_coefs=8)) * (1 + 1e-5)
        assert best_swap(A, y, chosen) > cost * (1 - 1e-4)
        steps.append(solution.steps)

    successes = 0
    for seed in range(8):  # Many parts of one size, where greedy searches fail alike.
        A, _, x = correlated(seed, 100, 400, 24, 30, 0)
        solution = jp.recover(A, A @ np.float32(np.sign(x)), 24, max_k=24)
        successes += support(solution) == np.flatnonzero(x).tolist()
        assert int(solution.steps) > np.median(steps)
    assert successes >= 7


@quick
def test_a_sparse_matrix_is_never_made_dense(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_DENSIFIED", 0)
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((150, 300), density=0.08, rng=rng).tolil()
    A[:, 7] = 1e6 + 10 * rng.normal(size=(150, 1))
    A, dense = A.astype(np.float32), np.float32(A.toarray())
    for k in 4, 24:  # The second is hard enough for the relaxed starts.
        x = np.zeros(300)
        x[7], x[301 - k :] = 0.03, 1
        y = dense @ x - 3e4 + 0.01 * rng.normal(size=150)
        solution = jax.device_get(jp.recover(A, y, k, intercept=True, max_k=24))
        assert support(solution) == np.flatnonzero(x).tolist()
        expected = np.linalg.lstsq(np.c_[dense[:, x != 0] - dense[:1, x != 0], np.ones(150)], y)[0]
        close(solution.x[x != 0], expected[:-1], 1e-4)
    program = jax.make_jaxpr(lambda y: jp.recover(A, y, 4, intercept=True, max_k=24))(y)
    assert "[150,300]" not in str(program)


@pytest.mark.parametrize(("m", "n", "k"), [(2000, 10_000, 100), (200_000, 100, None)])
def test_ordinary_sizes_are_not_refused(m, n, k):
    A, y = jax.ShapeDtypeStruct((m, n), np.float32), jax.ShapeDtypeStruct((m,), np.float32)
    assert jax.eval_shape(lambda A, y: jp.recover(A, y, k), A, y).x.shape == (n,)


@quick
def test_the_relaxed_starts_alone_recover():
    A, y, x = correlated(0, 40, 100, 10, 30, 0)
    assert jp.system_mismatch(jp.recover(A, y, 10, n_starts=1, polish=False).x, x) < 1e-2


@quick
def test_large_offsets_cost_the_coefficients_no_digits():
    Z, e = twelve_columns()
    A, y = np.float32(Z + 1e4), np.float32(1e5 + Z[:, :2] @ [1, -2] + e)
    B, z = np.float64(A[:, :2]), np.float64(y)
    expected = np.linalg.lstsq(B - B.mean(0), z - z.mean())[0]
    close(jp.recover(A, y, 2, intercept=True).x[:2], expected, 1e-6)
