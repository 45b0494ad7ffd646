"""Columns that every subset holds, and subsets for other losses, against exhaustive search."""

import itertools

import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from sklearn.datasets import load_diabetes

import jaxprox as jp
from jaxprox.sklearn import SparseClassifier, SparseRegressor
from tests.recovery import exhaustive
from tests.reference import check_derivatives, close, gaussian

FRAME, Y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
X, Y = np.float32(FRAME), np.float32(Y)


def subsets(n, k, include):
    others = [j for j in range(n) if j not in include]
    return [[*include, *more] for more in itertools.combinations(others, k - len(include))]


def least_squares(A, y, k, include, intercept, nonnegative):
    A, y = (np.float64(a) - intercept * a.mean(0, dtype=float) for a in (A, y))
    A = A / np.where(A.any(0), np.linalg.norm(A, axis=0), 1)

    def cost(B):
        x = scipy.optimize.nnls(B, y)[0] if nonnegative else np.linalg.lstsq(B, y, 1e-6)[0]
        return np.sum((B @ x - y) ** 2)

    return min(cost(A[:, subset]) for subset in subsets(A.shape[1], k, include))


def has_room(x, k, include):
    return len({*np.flatnonzero(x), *include}) <= k


@given(st.integers(0, 999), st.integers(1, 3), st.integers(0, 3), st.booleans(), st.booleans())
def test_recover_finds_the_best_subset_that_holds_them(seed, count, more, intercept, nonnegative):
    (A, y, _), include, k = exhaustive.cancer(seed, 120, 10), [7, 2, 5][:count], count + more
    if seed % 3 == 0:  # It repeats another included column, or one that is not.
        A[:, 7] = 2 * A[:, 2]
    fit = jp.recover(A, y, k, include=include, intercept=intercept, nonnegative=nonnegative)
    assert fit.converged
    assert has_room(fit.x, k, include)
    cost = exhaustive.squares(A, y, np.asarray(fit.x), float(fit.intercept or 0))
    close(cost, least_squares(A, y, k, include, intercept, nonnegative), 1e-3, atol=0)


def test_every_size_holds_them_and_smaller_sizes_say_so():
    fits = jp.best_subsets(jp.LeastSquares(FRAME, Y, intercept=True), 7, include=["age", "s4"])
    fits = jax.device_get(fits)
    assert fits.status.tolist() == [jp.Status.SIZE_LIMIT] * 2 + [jp.Status.CONVERGED] * 6
    assert (fits.scores[:2] == -np.inf).all()
    assert fits.x[:, [0, 7]].all()
    for k in range(2, 8):
        assert has_room(fits.x[k], k, [0, 7])
        cost = exhaustive.squares(X, Y, fits.x[k], fits.intercept[k])
        close(cost, least_squares(X, Y, k, [0, 7], True, False), 1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"k": 7}, {"k": 7, "n_starts": 0}, {"k": 7, "polish": False}], ids=str
)
def test_every_kind_of_search_on_a_wide_matrix(options):
    A, y, _ = gaussian(3, 80, 600, 4, 0.02, np.float32)
    fit = jp.recover(A, y, include=[-1, 300, 17], **options)
    assert np.flatnonzero(fit.x).tolist() == [0, 1, 2, 3, 17, 300, 599]


def test_noise_adds_no_column_to_them():
    added = 0
    for seed in range(20):
        A, y, _ = gaussian(seed, 60, 30, 0, 1.0, np.float32)
        x = np.asarray(jp.recover(A, y, include=np.arange(30) < 4).x)
        assert x[:4].all()
        added += x[4:].any()
    assert added <= 2


def test_the_estimators_take_names():
    for model, y in (SparseRegressor(3), Y), (SparseClassifier(3), Y > 140):
        model.set_params(include="age").fit(FRAME, y)
        assert FRAME.columns[model.support_].tolist() == ["age", "bmi", "s5"]


def least_loss(rows, A, k, include):
    """`rows` gives the loss and the slope of each prediction."""
    A = np.c_[(A - A.mean(0, dtype=float)) / A.std(0, dtype=float), np.ones(len(A))]

    def fitted(B):
        def objective(x):
            values, slopes = rows(B @ x)
            return values.sum(), slopes @ B

        return scipy.optimize.minimize(objective, np.zeros(B.shape[1]), jac=True).fun

    return min(fitted(A[:, [*subset, -1]]) for subset in subsets(A.shape[1] - 1, k, include))


@pytest.mark.parametrize("include", [[], [0]])
@pytest.mark.parametrize("kind", ["Poisson", "wild outliers", "outliers that a column explains"])
@pytest.mark.broad(keep_every=3)
def test_other_losses_find_the_best_subsets(kind, include):
    A, odd, offset = X[:150, :8].copy(), np.arange(150) % 20 == 0, np.log(1 + np.arange(150) % 2)
    if kind == "Poisson":
        y, loss = Y[:150], jp.Poisson(A, Y[:150], intercept=True, offset=offset)
    elif kind == "wild outliers":
        y = np.where(odd, 2000, Y[:150])
        loss = jp.Huber(A, np.where(odd, 1e9, y), 40.0, intercept=True)
    else:
        A[:, 7], y = odd, Y[:150] + 2e4 * odd
        loss = jp.Huber(A, y, 40.0, intercept=True)

    def rows(z):
        if kind == "Poisson":
            return scipy.special.kl_div(y, np.exp(z + offset)), np.exp(z + offset) - y
        return scipy.special.huber(40.0, z - y), np.clip(z - y, -40, 40)

    fits = jax.device_get(jp.best_subsets(loss, 8, include=include))
    assert fits.converged[1:].all()
    for k in range(1, 9):
        assert has_room(fits.x[k], k, include)
        ours = rows(np.float64(A) @ fits.x[k] + fits.intercept[k])[0].sum()
        close(ours, least_loss(rows, A, k, include), 1e-5)


@pytest.mark.long
@pytest.mark.usefixtures("x64", "unoptimised")
def test_a_traced_search_with_huber_has_derivatives():
    A, y, _ = gaussian(0, 30, 6, 2, 0.5)

    def solve(y, threshold):
        return jp.best_subsets(jp.Huber(A, y, threshold, intercept=True), 3, include=[5]).x

    close(jax.jit(solve)(y, 0.4), solve(y, 0.4))
    check_derivatives(solve, (y, 0.4))


@pytest.mark.long
def test_recover_holds_them_under_vmap():
    A, y, _ = gaussian(3, 80, 600, 4, 0.02, np.float32)
    fits = jax.jit(jax.vmap(lambda y: jp.recover(A, y, include=[17]).x))(np.stack([y, A[:, 9] + y]))
    assert [np.flatnonzero(x).tolist() for x in fits] == [[0, 1, 2, 3, 17], [0, 1, 2, 3, 9, 17]]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.recover(X, Y, 1, include=[0, 1]), "include has 2 columns.*raise k"),
        (lambda: jp.recover(X, Y, max_k=1, include=[0, 1]), "raise max_k"),
        (lambda: jp.best_subsets(jp.LeastSquares(X, Y), 1, include=[0, 1]), "raise max_k"),
        (lambda: SparseRegressor(1, include=[0, 1]).fit(X, Y), "raise k"),
        (lambda: jp.recover(X, Y, include=[10]), "position in include must be.*to 9"),
        (lambda: jp.recover(X, Y, include=[True]), "include as a mask needs 10"),
        (lambda: jp.recover(X, Y, include=["age"]), "columns have no names"),
        (lambda: jp.recover(FRAME, Y, include=["Age"]), "'Age'.*choose from.*'age'"),
        (
            lambda: SparseRegressor(penalty=jp.L1(1.0), include=0).fit(X, Y),
            "include is for subsets",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
