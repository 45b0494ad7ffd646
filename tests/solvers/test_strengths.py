"""A path that chooses its own values."""

import functools

import jax
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import jaxprox as jp
from tests.losses.test_models import KINDS, X, Y, drawn, rows
from tests.reference import close
from tests.test_functions import compilations

CENTRED, LOSS = np.float64(X) - X.mean(0, dtype=float), jp.LeastSquares(X, Y, intercept=True)


def test_the_lasso_has_the_strengths_and_the_path_of_scikit_learn():
    found = jp.path(LOSS, jp.L1)
    peer = functools.partial(lasso_path, CENTRED, Y - Y.mean(), tol=1e-12, max_iter=10**6)
    close(found.values, len(Y) * peer(eps=1e-4)[0], 1e-4)
    assert found.converged.all()
    assert not found.x[0].any()
    close(found.x, peer(alphas=np.float64(found.values) / len(Y))[1].T, 1e-4)
    with compilations() as seen:
        wide = jp.path(jp.LeastSquares(X[:9], Y[:9], intercept=True), jp.L1, n_values=7)
    assert not seen
    close(wide.values[-1] / wide.values[0], 0.01, 1e-4)
    assert jp.path(LOSS, jp.L1, [1.0]).values is None


@pytest.mark.parametrize("kind", KINDS)
def test_the_first_strength_is_the_steepest_slope_of_the_intercept_alone(kind):
    A, y, weights = drawn(kind, 90, 8)
    found = jp.path(KINDS[kind](A, y, intercept=True, weights=weights), jp.L1, n_values=30)
    found = jax.device_get(found)
    slopes = rows(kind, A @ found.x[0] + found.intercept[0], y)[1]
    close(found.values[0], np.abs(A.T @ (weights * slopes.T).T).max(), 1e-4)
    assert found.converged.all()
    assert [found.x[0].any(), found.x[1].any()] == [False, True]


def test_entries_with_no_penalty_are_fitted_first():
    factors = np.r_[0, 0, np.linspace(1, 3, 8)]
    found = jax.device_get(jp.path(LOSS, lambda s: jp.L1(s * factors), n_values=5))
    free = np.linalg.lstsq(CENTRED[:, :2], Y)[0]
    close(found.x[0], np.r_[free, np.zeros(8)], 1e-4)
    slopes = CENTRED.T @ (Y - CENTRED[:, :2] @ free)
    close(found.values[0], (np.abs(slopes[2:]) / factors[2:]).max(), 1e-4)


def test_a_penalty_that_jumps_begins_where_the_best_column_pays_for_itself():
    found = jp.path(LOSS, jp.L0, n_values=20, ratio=0.1)
    gain = ((CENTRED.T @ Y) ** 2 / (CENTRED**2).sum(0)).max() / 2
    close(found.values[::19], [gain, gain / 100], 1e-4)
    assert [found.x[0].any(), found.x[-1].any()] == [False, True]


def test_a_response_with_nothing_to_explain_gives_zeros():
    found = jp.path(jp.LeastSquares(X, 0 * Y + 3, intercept=True), jp.L1, n_values=3)
    assert found.converged.all()
    assert not found.x.any()
    assert (found.values > 0).all()


@pytest.mark.long
def test_each_trial_of_a_vmap_has_its_own_values():
    def solve(y):
        return jp.path(jp.LeastSquares(X, y, intercept=True), jp.L1, n_values=4)

    ys = np.stack([Y, 1e-4 * Y[::-1]])
    both = jax.jit(jax.vmap(solve))(ys)
    for i, y in enumerate(ys):
        close(both.values[i], solve(y).values, 1e-4, atol=0)
        close(both.x[i], solve(y).x, 1e-3, atol=1e-4 * np.abs(both.x[i]).max())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": jp.Ball}, "No strength of this penalty.*pass the values"),
        ({"penalty": jp.L1, "transform": jp.differences}, "values is needed with a transform"),
        ({"penalty": jp.L1, "ratio": 2}, "ratio must be strictly between"),
        ({"penalty": jp.L1, "n_values": 0}, "n_values must be a whole number"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jp.path(LOSS, **options)
