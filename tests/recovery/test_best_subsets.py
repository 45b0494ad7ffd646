import jax
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import jaxprox as jp
from experiments.benchmarks.problems import correlated
from tests.recovery import exhaustive
from tests.reference import close

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_folds_of_a_raw_table_with_weights_and_a_ridge():
    A, y = map(np.float32, load_diabetes(return_X_y=True, scaled=False))
    rng = np.random.default_rng(0)
    weights = np.float32(rng.uniform(size=442) * (np.arange(442) % 3 != np.arange(3)[:, None]))
    weights[2, 14:] = 0  # That leaves fewer rows than columns.

    def fit(weights, ridge, A):
        loss = jp.LeastSquares(A, y, intercept=True, weights=weights, ridge=ridge)
        return jp.best_subsets(loss, 7)

    ridges, spoilt = np.float32([0, 50, 0.1]), np.where(weights[..., None] > 0, A, 1e12)
    fits = jax.device_get(jax.vmap(fit)(weights, ridges, spoilt))
    assert fits.converged.all()
    assert ((fits.x != 0).sum(-1) == np.arange(8)).all()
    for (fold, k), intercept in np.ndenumerate(fits.intercept):
        options = {"weights": weights[fold], "ridge": ridges[fold]}
        cost = exhaustive.squares(A, y, fits.x[fold, k], intercept, **options)
        close(cost, exhaustive.least_squares(A, y, k, intercept=True, **options), 1e-4)


def test_logistic_subsets_of_a_raw_table():
    def fit(A, y, weights, ridge):
        return jp.best_subsets(jp.Logistic(A, y, intercept=True, weights=weights, ridge=ridge), 4)

    fit = jax.jit(fit)
    for seed in range(6):
        (A, _, y), ridge = exhaustive.cancer(seed, 300, 9), [0.0, 0.01][seed % 2]
        weights = np.float32(np.random.default_rng(seed).integers(3, size=300))
        fits = jax.device_get(fit(A, y, weights, ridge))
        assert fits.converged.all()
        for k, (x, intercept) in enumerate(zip(fits.x, fits.intercept, strict=True)):
            assert np.count_nonzero(x) == k
            loss = exhaustive.log_loss(A, y, x, intercept, weights, ridge)
            close(loss, exhaustive.least_log_loss(A, y, k, weights, ridge), 1e-4)

    # Two columns separate all rows. Then one column separates some, and the rest are noise.
    A = np.float32(np.random.default_rng(0).normal(size=(300, 9)))
    status = fit(A, np.int64(A[:, 3] > A[:, 5]), weights, 0.0).status
    assert status.tolist() == [jp.Status.CONVERGED] * 2 + [jp.Status.NO_MINIMISER] * 3
    A[:, 0] = y * (A[:, 0] > 0.5)
    status = fit(A, y, weights, 0.0).status
    assert status.tolist() == [jp.Status.CONVERGED] + [jp.Status.NO_MINIMISER] * 4


def test_every_size_of_a_large_matrix():
    A, y, x = correlated(0, 100, 400, 6, 40, 0.8)
    fits = jax.device_get(jp.best_subsets(jp.LeastSquares(A, y), 12))
    assert ((fits.x != 0).sum(1) == np.arange(13)).all()
    assert (np.diff(fits.residual) < 0).all()
    assert ((fits.x[fits.scores.argmax()] != 0) == (x != 0)).all()
    assert np.flatnonzero(fits.x[1]) == np.argmax(np.abs(y @ A) / np.linalg.norm(A, axis=0))


def test_no_swap_helps_any_size_of_an_easy_problem_and_size_zero_stands_alone():
    """Most sizes are accepted from the inner products alone, with no tabu search."""
    A, y, _ = correlated(1, 150, 600, 10, 20, 0.9)
    A *= np.geomspace(1e-3, 1e3, 600, dtype=np.float32)
    fits = jax.device_get(jp.best_subsets(jp.LeastSquares(A, y), 10))
    assert 0 < np.count_nonzero(fits.steps) < 10
    for x, residual in zip(fits.x[1:], fits.residual[1:], strict=True):
        assert exhaustive.best_swap(A, y, np.flatnonzero(x)) > residual**2 * (y @ y) * (1 - 1e-4)
    assert jp.best_subsets(jp.LeastSquares(A, y), 0).x.tolist() == [[0] * 600]
