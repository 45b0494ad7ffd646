"""Poisson, Huber and Multinomial, on real tables in their own units."""

import functools

import cvxpy as cp
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
import statsmodels.api as sm
from hypothesis import given
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import LogisticRegression

import jaxprox as jp
from tests.recovery.exhaustive import cancer
from tests.reference import check_derivatives, close

X, Y = map(np.float32, load_diabetes(return_X_y=True, scaled=False))
WINE, CULTIVARS = np.float32(load_wine().data), load_wine().target
KINDS = {
    "Poisson": jp.Poisson,
    "Huber": functools.partial(jp.Huber, threshold=0.7),
    "Multinomial": functools.partial(jp.Multinomial, n_classes=3),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def drawn(kind, m, n, seed=0):
    rng = np.random.default_rng(seed)
    A, weights = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6), rng.integers(0, 3, m)
    y = {
        "Poisson": rng.poisson(np.exp(1 + A[:, 0] - A[:, 1] / 2)),
        "Huber": 5 + 3 * A[:, 0] - A[:, 1] + rng.standard_cauchy(m),
        "Multinomial": (2 * A[:, :3] + rng.gumbel(size=(m, 3))).argmax(1),
    }[kind]
    return np.float32(A), np.float32(y), np.float32(weights)


def rows(kind, z, y):
    """Each row's loss, and its slope."""
    if kind == "Poisson":
        return np.exp(z) - y * z, np.exp(z) - y
    if kind == "Huber":
        return scipy.special.huber(0.7, z - y), np.clip(z - y, -0.7, 0.7)
    marks = np.eye(3)[y.astype(int)]
    return -(scipy.special.log_softmax(z, 1) * marks).sum(1), scipy.special.softmax(z, 1) - marks


def agrees(fit, x, intercept=None, tol=1e-4):
    assert (fit.status, fit.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    error = np.linalg.norm(np.asarray(fit.x) - x)
    assert error <= min(tol * np.linalg.norm(x), fit.error_bound)
    if intercept is not None:
        close(fit.intercept, intercept, 10 * tol)


@pytest.mark.parametrize("name", ["cpunish", "randhie"])
@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_poisson_is_that_of_statsmodels(name, store):
    table = getattr(sm.datasets, name).load_pandas()
    A, y = np.float32(table.exog)[:3000], np.float32(table.endog)[:3000]
    offset, weights = np.float32(np.log(1 + np.arange(len(y)) % 3)), 1 + np.arange(len(y)) % 2
    peer = sm.GLM(y, np.c_[np.ones(len(y)), A], sm.families.Poisson(), offset, freq_weights=weights)
    intercept, *x = peer.fit(tol=1e-13).params
    loss = jp.Poisson(store(A), y, intercept=True, weights=weights, offset=offset)
    fit = jp.minimize(loss, jp.L1(0.0))
    agrees(fit, x, intercept)
    assert fit.error_bound < 1e-2 * np.linalg.norm(x)


def huber_by_clarabel(A, y, threshold, strength):
    sizes, x, b = A.std(0, dtype=float), cp.Variable(A.shape[1]), cp.Variable()
    misfit = cp.sum(cp.huber((A - A.mean(0, dtype=float)) / sizes @ x + b - y, threshold)) / 2
    problem = cp.Problem(cp.Minimize(misfit + strength * cp.norm1(x / sizes)))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value / sizes, b.value - A.mean(0, dtype=float) @ (x.value / sizes)


@pytest.mark.parametrize("threshold", [0.25, 5.0, 70.0])
def test_huber_is_that_of_a_conic_solver_however_wild_the_outliers(threshold):
    y = Y.copy()
    y[::20] = 2000
    expected = huber_by_clarabel(X, y, threshold, 10 * threshold)
    for outlier in 2000, 1e9:
        y[::20] = outlier
        fit = jp.minimize(jp.Huber(X, y, threshold, intercept=True), jp.L1(10 * threshold))
        agrees(fit, *expected)


def test_huber_can_fit_rows_that_look_like_outliers():
    A, y = np.c_[X, np.arange(len(X)) < 9], Y + 1e5 * (np.arange(len(X)) < 9)
    loss = jp.Huber(np.float32(A), np.float32(y), 50.0, intercept=True)
    agrees(jp.minimize(loss, jp.L1(50.0)), *huber_by_clarabel(A, y, 50.0, 50.0))


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_multinomial_is_that_of_scikit_learn(store):
    weights = 1 + np.arange(len(WINE)) % 3
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-14)
    peer.fit(np.float64(WINE), CULTIVARS, weights / 2)
    loss = jp.Multinomial(store(WINE), CULTIVARS, intercept=True, weights=weights, ridge=2.0)
    agrees(jp.minimize(loss, jp.L1(0.0)), peer.coef_.T, peer.intercept_ - peer.intercept_.mean())


@pytest.mark.usefixtures("x64")
def test_a_weak_penalty_on_a_raw_table_settles_what_the_classes_share():
    for seed in range(5):
        A, y, _ = map(np.float64, cancer(seed, 120, 15))
        noisy = y + y.std() / 2 * np.random.default_rng(seed).normal(size=120)
        loss = jp.Multinomial(A, noisy.argsort().argsort() // 40)
        assert jp.minimize(loss, jp.L1(0.15)).converged


def test_a_slight_slope_between_the_kinks_of_huber_is_not_taken_for_none():
    """Some of these end on faces with more columns than there are rows inside the threshold."""
    for seed in range(0, 112, 4):
        A, y, _ = cancer(seed, 25, 29)
        y += y.std() / 10 * np.random.default_rng(seed).standard_cauchy(25)
        unit = float(y.std())
        threshold, strength = np.float32([unit / 200, unit / 2e4]).tolist()
        fit = jp.minimize(jp.Huber(A, y, threshold, intercept=True), jp.L1(strength))
        # The exact solution on that face is the minimiser if it meets the conditions.
        B, x = np.c_[A, np.ones(25)], np.float64([*fit.x, fit.intercept])
        on, signs = x != 0, np.r_[np.sign(x[:-1]), 0]
        residual = y - B @ x
        inside, exact = abs(residual) < threshold, np.zeros(30)
        pull = threshold * np.sign(residual[~inside]) @ B[~inside] - strength * signs
        inverse = np.linalg.pinv(B[inside][:, on], 0)
        for _ in range(2):  # The second time refines it.
            exact[on] += inverse @ ((y - B @ exact)[inside] + inverse.T @ pull[on])
        pulls = np.clip(y - B @ exact, -threshold, threshold) @ B / strength
        close(pulls[on], np.sign(exact[on]) * abs(signs[on]), 1e-4)
        assert abs(pulls[~on]).max() < 1
        agrees(fit, exact[:-1], tol=1e-5)


def test_seven_classes_with_no_penalty_have_the_chances_of_statsmodels():
    table = sm.datasets.anes96.load_pandas()
    A, y = np.float32(table.exog), np.asarray(table.endog)
    fit = jp.minimize(jp.Multinomial(A, y, intercept=True), jp.L1(0.0))
    assert fit.converged
    peer = sm.MNLogit(y, np.c_[np.ones(len(y)), A]).fit(disp=False).predict()
    close(scipy.special.softmax(A @ np.asarray(fit.x) + np.asarray(fit.intercept), 1), peer, 1e-5)


@kinds
@given(st.integers(0, 2**16), st.floats(0.02, 1), st.booleans(), st.sampled_from([8, 300]))
def test_the_lasso_meets_its_conditions_in_any_units(kind, seed, share, intercept, n):
    A, y, weights = drawn(kind, 90, n, seed)
    units = np.float32(10.0 ** (seed % 9 - 4))
    A, strength = units * (A + intercept * np.float32(30)), float(units * 20 * share)
    loss = KINDS[kind](A, y, intercept=intercept, weights=weights)
    fit = jax.device_get(jp.minimize(loss, jp.L1(strength)))
    assert fit.converged
    x, A = np.float64(fit.x), np.float64(A)
    _, slopes = rows(kind, A @ x + (fit.intercept if intercept else 0), y)
    slopes = (weights * slopes.T).T
    gradient = (A - intercept * A.mean(0)).T @ slopes / strength
    close(gradient, np.where(x == 0, np.clip(gradient, -1, 1), -np.sign(x)), 0, atol=2e-2)
    close(intercept * slopes.sum(0), 0, atol=1e-3 * weights.sum())


@kinds
def test_the_value_and_the_gradient_are_the_documented_ones(kind):
    A, y, weights = drawn(kind, 30, 4)
    y[0] = 1e3 if kind == "Huber" else y[0]
    x = np.float32(np.random.default_rng(1).normal(size=(4, 3) if kind == "Multinomial" else 4))
    loss, (values, slopes) = KINDS[kind](A, y, weights=weights + 1, ridge=0.5), rows(kind, A @ x, y)
    close(loss.value(x), (weights + 1) @ values + (x**2).sum() / 4, 1e-5)
    close(loss.grad(x), A.T @ ((weights + 1) * slopes.T).T + x / 2, 1e-4)
    assert (loss.smoothness == np.inf) == (kind == "Poisson")


PENALTIES = {
    "MCP": jp.MCP(4.0, 0.2),
    "L0": jp.L0(3.0),
    "relaxed TopK": jp.relax(jp.Flat(jp.TopK(3)), 1.0),
    "Box": jp.Box(0.0, 0.5),
    "Ball": jp.Flat(jp.Ball(0.5)),
    "groups": jp.Grouped(jp.L1(4.0), axis=0, groups=[0, 0, 1, 1, 2, 2]),
    "Shifted": jp.Shifted(jp.L1(4.0), 0.25),
}


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@kinds
@pytest.mark.parametrize("name", PENALTIES)
def test_every_kind_of_penalty_ends_at_a_fixed_point(kind, name):
    (A, y, weights), penalty = drawn(kind, 200, 6), PENALTIES[name]
    loss = KINDS[kind](A, y, intercept=True, weights=weights, ridge=0.1)
    fit = jax.device_get(jp.minimize(loss, penalty))
    assert fit.converged
    assert fit.x.any()
    gradient = A.T @ (weights * rows(kind, A @ fit.x + fit.intercept, y)[1].T).T + 0.1 * fit.x
    close(penalty.prox(np.float32(fit.x - 1e-3 * gradient), 1e-3), fit.x, 0, atol=1e-5)


@pytest.mark.long
@kinds
def test_folds_under_vmap_match_plain_calls_and_bad_rows_are_reported(kind):
    A, y, _ = drawn(kind, 120, 300)
    held_out, ys = np.arange(120) % 3 == np.arange(4)[:, None], np.tile(y, (4, 1))
    ys[3, 0] = {"Poisson": -1, "Huber": np.inf, "Multinomial": 3}[kind]

    def solve(y, held_out):
        return jp.path(KINDS[kind](A, y, intercept=True, weights=~held_out), jp.L1, [10.0, 4.0])

    fits = jax.jit(jax.vmap(solve))(ys, held_out)
    assert (fits.status[3] == jp.Status.NONFINITE_INPUT.value).all()
    assert fits.converged[:3].all()
    for i in range(3):
        close(fits.x[i], solve(y, held_out[i]).x, 1e-4)


@pytest.mark.long
@pytest.mark.usefixtures("x64", "unoptimised")
@kinds
def test_derivatives_match_finite_differences(kind):
    A, y, weights = map(np.float64, drawn(kind, 40, 4))

    def solve(A, weights, strength, y_move, extra):
        options = {"intercept": True, "weights": weights}
        loss = {
            "Poisson": lambda: jp.Poisson(A, y + 1 + y_move, offset=extra * A[:, 3], **options),
            "Huber": lambda: jp.Huber(A, y + y_move, extra, **options),
            "Multinomial": lambda: jp.Multinomial(A, y, ridge=extra, **options),
        }[kind]()
        fit = jp.minimize(loss, jp.L1(strength))
        return jnp.append(fit.x, fit.intercept)

    check_derivatives(solve, (A, weights + 1, 2.0, 0 * y, 0.7))


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@kinds
def test_a_function_a_transform_and_a_fixed_step_give_the_same_fit(kind):
    A, y, _ = drawn(kind, 60, 4)
    loss = KINDS[kind](A, y, intercept=True)
    expected = jp.minimize(loss, jp.L1(2.0)).x
    by_function = KINDS[kind](lambda x: jnp.asarray(A) @ x, y, intercept=True, like=expected)
    for fit in (
        jp.minimize(by_function, jp.L1(2.0)),
        jp.minimize(loss, jp.L1(1.0), transform=lambda x: 2 * x),
        jp.minimize(loss, jp.L1(2.0), step=1e-3),
    ):
        assert fit.converged
        close(fit.x, expected, 2e-4)


def test_a_column_of_only_zero_counts_has_no_minimiser():
    A, y, _ = drawn("Poisson", 60, 3)
    A[:, 2], y[:9] = np.arange(60) < 9, 0
    assert (
        jp.minimize(jp.Poisson(A, y, intercept=True), jp.L1(0.0)).status == jp.Status.NO_MINIMISER
    )


def test_a_tiny_solution_is_not_taken_for_one_that_has_no_end():
    A, y = load_breast_cancer(return_X_y=True)
    A = (A - A.mean(0)) / A.std(0)
    loss, largest = jp.Logistic(A, y, intercept=True), np.abs(A.T @ y).max()
    for gap in np.geomspace(1e-4, 2e-3, 12):
        assert jp.minimize(loss, jp.L1(largest * (1 - gap)), tol=0.01).converged


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jp.Poisson(X, Y - 100), "y must be counts.*use LeastSquares"),
        (lambda: jp.Poisson(X, 0 * Y, intercept=True), "y holds only zeros"),
        (lambda: jp.Poisson(X, Y, offset=Y[1:]), "offset must have one entry for each"),
        (lambda: jp.Poisson(X, Y, offset=Y - np.inf), "offset must be finite.*exposure"),
        (lambda: jp.Poisson(X, 1j * Y), "must be real for Poisson"),
        (lambda: jp.Huber(X, Y, 0.0), "threshold must be finite and above zero"),
        (lambda: jp.Huber(X, X, 1.0), "y must be a vector for Huber"),
        (lambda: jp.Multinomial(WINE, CULTIVARS - 1), r"y must hold whole.*\[-1\.\].*encode"),
        (lambda: jp.Multinomial(WINE, CULTIVARS, n_classes=2), r"y must hold whole.*\[2\.\]"),
        (lambda: jp.Multinomial(WINE, CULTIVARS / 2), r"y must hold whole.*\[0\.5\]"),
        (lambda: jp.Multinomial(WINE, 10**8 * CULTIVARS), "more classes than rows; encode"),
        (lambda: jp.Multinomial(WINE, CULTIVARS.astype(str)), "got text; encode"),
        (lambda: jp.Multinomial(WINE, CULTIVARS + 1, intercept=True), r"classes \[0\].*encode"),
        (lambda: jax.jit(lambda y: jp.Multinomial(WINE, y))(CULTIVARS), "pass n_classes"),
        (lambda: jp.best_subsets(jp.Multinomial(WINE, CULTIVARS), 2), "cannot be Multinomial"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
