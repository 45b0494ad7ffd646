"""The tables that scikit-learn ships, raw and standardised, in float32, against other solvers."""

import functools
import warnings

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from skglm import penalties, solvers
from sklearn import datasets
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression

import jaxprox as jp
from tests import exact
from tests.reference import close

NAMES = "breast_cancer", "diabetes", "wine", "digits"


@functools.cache
def table(name, standardised=False):
    options = {"scaled": False} if name == "diabetes" else {}
    A, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    if standardised:
        A = (A - A.mean(0)) / np.where(A.std(0) > 0, A.std(0), 1)
    return np.float32(A), np.float32(y)


def largest_strength(A, y):
    return np.abs((y - y.mean()) @ (A - A.mean(0))).max().item()


def fitted(model, A, y, **options):
    return model.set_params(tol=1e-11, max_iter=10**6).fit(np.float64(A), np.float64(y), **options)


def agree(solution, x, intercept=None, A=None):
    error, size = np.linalg.norm(solution.x - x), np.linalg.norm(x)
    assert solution.converged
    assert error <= 1e-4 * size
    if intercept is not None:
        assert abs(solution.intercept - intercept) <= 1e-4 * (
            abs(intercept) + np.abs(A.mean(0)) @ np.abs(x)
        )
    return error, size


@pytest.mark.parametrize("name", NAMES)
def test_the_lasso_and_its_bound_against_scikit_learn(name):
    for standardised in False, True:
        A, y = table(name, standardised)
        for share in 0.3, 1e-2, 1e-3, 1e-4:
            strength = share * largest_strength(A, y)
            peer = fitted(Lasso(strength / len(y), precompute=True), A, y)
            solution = jp.minimize(jp.LeastSquares(A, y, intercept=True), jp.L1(strength))
            error, size = agree(solution, peer.coef_, peer.intercept_, A)
            assert (solution.guarantee, solution.x.dtype) == (jp.Guarantee.GLOBAL, np.float32)
            assert error <= solution.error_bound
            assert not standardised or solution.error_bound <= 100 * max(1e-5 * size, error)


def test_a_raw_frame_goes_through_a_path():
    frame = datasets.load_breast_cancer(as_frame=True)
    A, y = table("breast_cancer")
    strengths = largest_strength(A, y) * np.geomspace(1, 1e-6, 25)
    path = jp.path(jp.LeastSquares(frame.data, frame.target, intercept=True), jp.L1, strengths)
    assert path.converged.all()
    close(path.x[0], 0, 1e-9)
    for i in range(1, 25):
        peer = fitted(Lasso(strengths[i] / len(y), precompute=True), A, y)
        agree(jax.tree.map(lambda a, i=i: a[i], path), peer.coef_, peer.intercept_, A)


@pytest.mark.parametrize(
    "form",
    [np.asarray, scipy.sparse.csr_array, lambda A: jax.tree_util.Partial(jax.numpy.matmul, A)],
)
def test_weights_and_a_ridge_in_every_form_of_matrix(form):
    A, y = table("diabetes")
    weights = np.random.default_rng(0).exponential(size=len(y)) * (np.arange(len(y)) % 5 > 0)
    strength, ridge = 1e-3 * largest_strength(A, y), 50.0
    alpha = (strength + ridge) / weights.sum()
    peer = fitted(
        ElasticNet(alpha, l1_ratio=strength / (strength + ridge)), A, y, sample_weight=weights
    )
    loss = jp.LeastSquares(form(A), y, intercept=True, weights=weights, ridge=ridge)
    solution = jp.minimize(loss, jp.L1(strength), np.zeros(10))
    assert agree(solution, peer.coef_, peer.intercept_, A)[0] <= solution.error_bound < np.inf


def test_dummies_for_every_level_beside_an_intercept():
    """The minimiser is not unique, so the fit is compared. Constant and repeated columns too."""
    A, y = table("diabetes")
    dummies = pd.get_dummies(pd.DataFrame({"sex": A[:, 1], "age": A[:, 0] // 20}).astype(str))
    A = np.float32(np.c_[dummies, A[:, 2:], A[:, 2], np.full(len(y), 0.1)])
    for strength in 0.0, 1.0, 100.0:
        x = (
            exact.lasso(A[:, :-1], y, strength, True)
            if strength
            else np.linalg.lstsq(
                np.float64(A[:, :-1]) - np.float64(A[:, :-1]).mean(0), y - y.mean()
            )[0]
        )
        solution = jp.minimize(jp.LeastSquares(A, y, intercept=True), jp.L1(strength))
        expected = A[:, :-1] @ x
        assert (solution.converged, solution.x[-1]) == (True, 0)
        close(A @ solution.x + solution.intercept, expected - expected.mean() + y.mean(), 1e-4)


def test_a_column_of_dates_keeps_its_digits():
    A, y = table("diabetes")
    A = np.float32(np.c_[A[:, :9], 1.7e9 + 2e3 * A[:, 9]])
    agree(
        jp.minimize(jp.LeastSquares(A, y, intercept=True), jp.L1(100.0)),
        exact.lasso(A, y, 100.0, True),
    )


@pytest.mark.parametrize("name", ["breast_cancer", "wine"])
def test_the_logistic_lasso(name):
    for standardised in False, True:
        A, y = table(name, standardised)
        y = y == 1
        for share in 0.1, 1e-2, 1e-3 if standardised else 1e-5:
            strength = share * largest_strength(A, 1.0 * y)
            solution = jp.minimize(jp.Logistic(A, y, intercept=True), jp.L1(strength))
            error, size = agree(solution, exact.logistic_lasso(A, y, strength, True))
            assert error <= solution.error_bound
            assert not standardised or solution.error_bound <= 100 * max(1e-5 * size, error)


@pytest.mark.long
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix])
def test_weighted_logistic_regression_against_scikit_learn(form):
    A, y = table("breast_cancer", standardised=form is not np.asarray)
    weights = np.random.default_rng(0).exponential(size=len(y))
    peer = fitted(LogisticRegression(solver="newton-cholesky"), A, y, sample_weight=weights / 2)
    loss = jp.Logistic(form(A), 2 * y - 1, intercept=True, weights=weights, ridge=2.0)
    agree(jp.minimize(loss, None), peer.coef_[0], peer.intercept_[0], A)


@pytest.mark.long
def test_mcp_against_skglm():
    for standardised in False, True:
        A, y = table("diabetes", standardised)
        centred = np.asfortranarray(np.float64(A) - np.float64(A).mean(0))
        gamma, strength = (
            1.1 / np.linalg.eigvalsh(centred.T @ centred)[0],
            2e-3 * largest_strength(A, y),
        )
        with warnings.catch_warnings(action="ignore"):  # numba's advice on skglm's own code.
            solver = solvers.GramCD(tol=1e-12, max_iter=10**6, fit_intercept=False)
            penalty = penalties.MCPenalty(strength / len(y), gamma * len(y))
            x = solver.solve(centred, np.float64(y), None, penalty)[0]
        solution = jp.minimize(jp.LeastSquares(A, y, intercept=True), jp.MCP(strength, gamma))
        assert agree(solution, x)[0] <= solution.error_bound
        assert solution.guarantee == jp.Guarantee.GLOBAL


def conic(A, y, penalty):
    """The columns are scaled for the solver's sake."""
    A, y = np.float64(A) - np.float64(A).mean(0), np.float64(y) - np.float64(y).mean(0)
    q, r = np.linalg.qr(A)
    scale, v = np.linalg.norm(y), cp.Variable((A.shape[1], *y.shape[1:]))
    x = np.diag(scale / np.linalg.norm(A, axis=0)) @ v
    cost = cp.sum_squares((r @ x - q.T @ y) / scale) / 2 + penalty(x) / scale**2
    cp.Problem(cp.Minimize(cost)).solve(
        cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-11
    )
    return x.value


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["sorted", "grouped", "spectral"])
def test_coupled_penalties_against_cvxpy(kind):
    for standardised in False, True:
        A, y = table("wine", standardised)
        for share in 3e-2, 1e-4:
            s, w, Y = (
                share * largest_strength(A, y),
                np.linspace(1, 0.2, 13),
                np.float32(y[:, None] == [0, 1]),
            )
            target, ours, theirs = {
                "sorted": (y, jp.SLOPE(s * w), lambda x, s=s, w=w: cp.dotsort(cp.abs(x), s * w)),
                "grouped": (Y, jp.Grouped(jp.L1(s)), lambda x, s=s: s * cp.sum(cp.norm(x, axis=1))),
                "spectral": (Y, jp.Spectral(jp.L1(s)), lambda x, s=s: s * cp.normNuc(x)),
            }[kind]
            agree(
                jp.minimize(jp.LeastSquares(A, target, intercept=True), ours),
                conic(A, target, theirs),
            )


@pytest.mark.long
def test_a_ridge_makes_a_wide_relaxed_problem_convex():
    A, y = (a[:30] for a in table("digits", True))
    penalty = jp.relax(jp.L0(2.0), 1.0)  # It is 0.5-weakly convex.
    starts = np.float32(np.random.default_rng(0).normal(size=(8, 64)))

    @jax.jit
    def solve(ridge):
        loss = jp.LeastSquares(A, y, intercept=True, ridge=ridge)
        return jax.vmap(lambda x0: jp.minimize(loss, penalty, x0))(starts)

    convex, other = solve(0.6), solve(0.01)
    assert np.all(convex.converged & (convex.guarantee == jp.Guarantee.GLOBAL))
    assert np.all(np.linalg.norm(convex.x - convex.x[:1], axis=1) <= 2 * convex.error_bound.max())
    assert convex.error_bound.max() < 1e-2 * np.linalg.norm(convex.x[0])
    assert np.all(other.guarantee == jp.Guarantee.STATIONARY)
    assert np.ptp(other.x, axis=0).max() > 0.1


@pytest.mark.parametrize("gaps", [0, 1])
def test_a_year_among_one_hot_columns_gives_the_dense_fit(gaps):
    rng = np.random.default_rng(0)
    hot, year = np.eye(400)[rng.integers(400, size=2000)], rng.integers(2015, 2025, 2000)
    y = hot[:, :80] @ rng.normal(0, 2, 80) + 0.3 * (year - 2020 + rng.normal(size=2000))
    A = np.float32(np.c_[hot, year * (np.arange(2000) >= gaps)])
    for kind, response in (jp.LeastSquares, y), (jp.Logistic, y > 0):
        sparse, dense = (
            jp.minimize(kind(matrix, response, intercept=True), jp.L1(2.0))
            for matrix in (scipy.sparse.csr_array(A), A)
        )
        assert (sparse.status, dense.status) == (0, 0)
        close(sparse.x, dense.x, 1e-4)
