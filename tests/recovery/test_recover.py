import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes

import jaxprox as jp
from tests.reference import best_subset, check_derivatives, close, gaussian


@pytest.mark.parametrize(("rows", "least"), [(40, 0.97), (30, 0.9)])
def test_success_rate_with_columns_of_any_scale(rows, least):
    scales = np.geomspace(1e-3, 1e3, 100, dtype=np.float32)

    def succeeds(key):
        A, y, x = jp.sparse_problem(key, rows, 100, 10, 30)
        A, x = A[:, ::-1], x[::-1]  # So that breaking ties by index cannot find the support.
        return jp.system_mismatch(jp.recover(A * scales[None], y, 10).x * scales, x) < 1e-2

    assert jp.monte_carlo(jax.random.key(0), succeeds, 40, chunk_size=1).mean >= least


@pytest.mark.parametrize("k", [3, 5, 7])
def test_best_subsets_of_the_diabetes_data(k):
    A, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    solution = jp.recover(A, y, k)
    assert solution.converged
    assert np.count_nonzero(solution.x) == k
    close(solution.residual**2 * (y @ y), best_subset(A, y, k), 1e-5)


def test_best_subsets_of_nearly_collinear_data():
    data, rng = load_breast_cancer().data, np.random.default_rng(0)
    data = (data - data.mean(0)) / data.std(0)
    for _ in range(20):
        columns = rng.permutation(30)
        A, y = data[:, columns[:12]], data[:, columns[12]]
        x = np.asarray(jp.recover(A, y, 5).x)
        small = np.linalg.qr(np.c_[A, y])[1]  # The same residuals, from 13 rows.
        close(np.sum((A @ x - y) ** 2), best_subset(small[:, :12], small[:, 12], 5), 1e-4)


@pytest.mark.usefixtures("x64")
def test_awkward_complex_matrices_in_one_batch():
    A, y, _ = gaussian(0, 9, 6, dtype=complex)
    cases = [
        (A, y),
        (A * [0, 1, 1, 1, 1, 1], y),
        (A[:, [0, 0, 1, 1, 2, 3]], y),
        (0 * A, y),
        (A, 0 * y),
        (A[:, [0] * 6], y),
    ]
    batch = map(np.stack, zip(*cases, (A, y * np.nan), strict=True))
    solution = jax.device_get(jax.vmap(lambda A, y: jp.recover(A, y, 3))(*batch))
    assert solution.status.tolist() == [jp.Status.CONVERGED] * 6 + [jp.Status.NONFINITE_INPUT]
    for (A, y), x in zip(cases, solution.x, strict=False):
        close(np.linalg.norm(A @ x - y) ** 2, best_subset(A, y, 3))


@pytest.mark.usefixtures("x64")
def test_k_at_its_ends_and_derivatives():
    A, y, _ = gaussian(0, 9, 4)
    close(jp.recover(A, y, 0).x, np.zeros(4), 0)
    close(jp.recover(A, y, 4).x, np.linalg.lstsq(A, y)[0])
    check_derivatives(lambda A, y: jp.recover(A, y, 2).x, (A, y))
