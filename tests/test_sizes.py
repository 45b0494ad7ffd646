"""Nothing huge that does not matter may change an answer: an outlier, an offset or a fill value."""

import copy
import pickle
import warnings

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxprox as jp
from jaxprox.sklearn import SparseRegressor, SparseRegressorCV
from tests.reference import close

SEEDS = st.integers(0, 2**31).map(np.random.default_rng)
SCALES = np.logspace(-2, 2, 8)


def regression(rng, m=200):
    A = rng.normal(size=(m, 8))
    return A, 3 * A[:, 0] - 2 * A[:, 1] + 0.5 * rng.normal(size=m)


def with_outliers(y, size):
    return np.r_[size * np.array([1, 1, -1, 3]), y[4:]]


def absolute_errors(A, y, data_term=None):
    penalty = jp.L1(10.0), jp.Shifted(data_term or jp.L1(1.0), y)
    return jp.minimize(None, penalty, jnp.zeros(8), transform=lambda x: (x, jnp.asarray(A) @ x))


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.broad)])
def test_absolute_errors_have_the_conic_fit_wherever_the_outliers_are(wide):
    A, y = regression(np.random.default_rng(0))
    x, near = cp.Variable(8), np.r_[[100] * 4, y[4:]]
    cp.Problem(cp.Minimize(10 * cp.norm1(x) + cp.norm1(A @ x - near))).solve("CLARABEL")
    with jax.enable_x64(wide):
        for size in 1e2, 1e4, 1e6, 1e8, 1e12, 1e20, 9.97e36:
            fit = absolute_errors(A, np.r_[[size] * 4, y[4:]])
            assert fit.converged
            close(fit.x, x.value, 0, atol=3e-5)


def huber(A, y):
    return jp.Huber(A, y, 0.7, intercept=True)


def robust_image(A, y):
    image = jnp.asarray(np.resize(y[4:], (24, 24))).at[3, 4:20:4].set(jnp.asarray(y[:4]))
    penalty = jp.Shifted(jp.L1(1.0), image), jp.Grouped(jp.L1(0.6))
    return jp.minimize(None, penalty, 0 * image, transform=lambda x: (x, jp.differences(x)))


def robust_trend(A, y):
    loss = jp.Huber(lambda x: x, jnp.roll(jnp.asarray(y), 50), 0.7, like=y)
    return jp.minimize(loss, jp.L1(30.0), transform=lambda x: jnp.diff(x, 2))


ROBUST = {
    "Huber": lambda A, y: jp.minimize(huber(A * SCALES, y), jp.L1(10.0)),
    "absolute errors": absolute_errors,
    "Newton": lambda A, y: jp.minimize(huber(A * SCALES, y), jp.L1(10.0), method="newton"),
    "under jit": jax.jit(lambda A, y: jp.minimize(huber(A, y), jp.MCP(10.0, 3.0))),
    "a path": lambda A, y: jp.path(huber(A * SCALES, y), jp.L1, n_values=5),
    "subsets": lambda A, y: jp.best_subsets(huber(A * SCALES, y), 2),
    "MCP errors": lambda A, y: absolute_errors(A, y, jp.MCP(1.0, 5.0)),
    "an image": robust_image,
    "a trend": robust_trend,
}


@pytest.mark.broad(keep_every=9)
@pytest.mark.parametrize("name", ROBUST)
@settings(max_examples=6)
@given(SEEDS)
def test_moving_an_outlier_further_out_changes_no_robust_fit(name, rng):
    A, y = regression(rng)
    sizes = 1e3, 10 ** rng.uniform(4, 25)
    near, far = (ROBUST[name](A, np.float32(with_outliers(y, size))) for size in sizes)
    assert near.converged.all() & far.converged.all()
    close(far.x, near.x, 0, atol=(1e-3 if name == "an image" else 1e-4) * np.abs(near.x).max())


@pytest.mark.parametrize("n", [pytest.param(200, marks=pytest.mark.broad), 1000])
def test_a_signal_on_a_dark_background_is_not_taken_for_outliers(n):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    box = np.abs(np.linspace(-1, 1, n)) < 0.1
    for background, outlier in (1e-6, 0), (1e-12, 0), (1e-12, 1e20):
        y = box + background * rng.normal(size=n)
        cp.Problem(cp.Minimize(cp.norm1(x - y) + 2 * cp.norm1(cp.diff(x)))).solve("CLARABEL")
        y[9] = outlier
        penalty = jp.Shifted(jp.L1(1.0), y), jp.L1(2.0)
        fit = jp.minimize(None, penalty, np.zeros(n), transform=lambda x: (x, jnp.diff(x)))
        assert fit.converged
        close(fit.x, x.value, 0, atol=1e-4)


@pytest.mark.parametrize("one_standard_error", [False, True])
@settings(max_examples=4)
@given(SEEDS)
def test_outliers_in_held_out_rows_do_not_choose_the_strength(one_standard_error, rng):
    A, y = regression(rng)
    model = SparseRegressorCV(loss="huber", n_strengths=15, one_standard_error=one_standard_error)
    near, far = (copy.copy(model).fit(A, with_outliers(y, size)) for size in (1e3, 1e20))
    close(far.strength_, near.strength_, 1e-6)
    close(far.coef_, near.coef_, 1e-6)
    close(far.coef_[:2], [3, -2], 0, atol=0.4)
    assert far.cv_mean_.min() > 1e17


@pytest.mark.parametrize(
    ("penalty", "move"),
    [(jp.L1(1.0), 0.5), (jp.MCP(1.0, 3.0), 0), (jp.TopK(2), 0), (jp.Grouped(jp.L1(2**0.5)), 0.5)],
    ids=["L1", "MCP", "TopK", "Grouped"],
)
def test_the_prox_about_a_far_centre_keeps_the_digits_of_x(penalty, move):
    x, centre = np.float32([[0.3, -1.7]]), np.float32([[1e12, -1e12]])
    prox = jp.Shifted(penalty, centre).prox
    close(prox(x, 0.5), x + move * np.sign(centre), 1e-6)
    close(jax.jacobian(prox)(x, 0.5)[0, :, 0], np.eye(2), 1e-6)


def test_a_bound_that_is_far_from_its_centre_still_holds():
    assert jp.Shifted(jp.Box(-1.0, 1.0), 1.0).prox(np.float32([-5e-7, 5e-7])).min() == 0


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_a_fill_value_in_a_row_that_is_masked_out_changes_nothing(store):
    A, y = regression(np.random.default_rng(0))
    expected = jp.minimize(jp.LeastSquares(A[4:], y[4:]), jp.L1(10.0)).x
    A[:4], y[:4] = 0, 9.97e36

    def solve(y):
        return jp.minimize(jp.LeastSquares(store(A), y), jp.L1(10.0)).x

    close(solve(y), expected, 1e-5)
    if store is np.asarray:
        close(jax.jit(jax.vmap(solve))(np.tile(y, (70, 1)))[-1], expected, 1e-4)


STRONG = {
    "coordinate": lambda loss, f: jp.minimize(loss, jp.MCP(f, 3.0)),
    "newton": lambda loss, f: jp.minimize(loss, jp.L1(f), method="newton"),
    "transform": lambda loss, f: jp.minimize(loss, jp.L1(f), transform=lambda x: x),
    "path": jax.jit(lambda loss, f: jp.path(loss, lambda s: jp.L1(s * f), n_values=3)),
}


@pytest.mark.broad(keep_every=4)
@pytest.mark.parametrize("name", STRONG)
def test_an_infinite_strength_leaves_its_column_out(name):
    (A, y), factors = regression(np.random.default_rng(0)), np.r_[np.inf, 1:8]
    fit = STRONG[name](jp.LeastSquares(A, y), factors)
    without = STRONG[name](jp.LeastSquares(A[:, 1:], y), factors[1:])
    assert fit.converged.all()
    x = fit.x if fit.split is None else fit.split
    assert not x[..., 0].any()
    close(x[..., 1:], without.x, 1e-4)


def timed(rng):
    """On a grid on which every offset is exact in float64."""
    A, y = (np.round(a * 4096) / 4096 for a in regression(rng, 100))
    A[:, 2] = np.arange(100)
    return A, y + A[:, 2] / 2


def classes(y, count):
    return np.digitize(y + 20 * np.sin(np.arange(len(y))), [15, 35][: count - 1])


def lasso(kind, A, y, **options):
    return jp.minimize(kind(A, y, intercept=True, **options), jp.L1(1.0))


FITS = {
    "lasso": lambda A, y: lasso(jp.LeastSquares, A, y),
    "recover": lambda A, y: jp.recover(A, y, intercept=True),
    "a frame": lambda A, y: lasso(jp.LeastSquares, pd.DataFrame(A), pd.Series(y)),
    "sparse": lambda A, y: lasso(jp.LeastSquares, scipy.sparse.csc_array(A), y),
    "a matrix y": lambda A, y: lasso(jp.LeastSquares, A, np.c_[y, y[::-1]]),
    "Huber": lambda A, y: lasso(jp.Huber, A, y, threshold=1.0),
    "a path": lambda A, y: jp.path(jp.LeastSquares(A, y, intercept=True), jp.L1, n_values=4),
    "subsets": lambda A, y: jp.best_subsets(jp.LeastSquares(A, y, intercept=True), 3),
    "a transform": lambda A, y: jp.minimize(
        jp.LeastSquares(A, y, intercept=True), jp.L1(1.0), transform=jnp.diff
    ),
    "a step": lambda A, y: jp.forward_backward(
        jp.LeastSquares(A, y, intercept=True), jp.L1(1e-5).prox, np.zeros(8), 1e-5, tol=0
    ),
}
LABELLED = {
    "Logistic": lambda A, y: lasso(jp.Logistic, A, classes(y, 2)),
    "Multinomial": lambda A, y: lasso(jp.Multinomial, A, classes(y, 3), ridge=0.1),
    "Poisson": lambda A, y: lasso(jp.Poisson, A, np.round(abs(y))),
}


@pytest.mark.broad(keep_every=4)
@pytest.mark.parametrize("name", [*FITS, *LABELLED])
@settings(max_examples=5)
@given(SEEDS)
def test_a_constant_in_a_column_or_in_y_changes_only_the_intercept(name, rng):
    (A, y), fit = timed(rng), (FITS | LABELLED)[name]
    offsets = np.round(rng.choice([-1, 0, 1], 8) * 10 ** rng.uniform(3, 11, 8))
    offsets[2], level = 1.7e9, np.round(10 ** rng.uniform(3, 11)) * (name in FITS)
    first, second = fit(A, y), fit(A + offsets, y + level)
    assert np.array_equal(first.status, second.status)
    assert name == "a step" or np.all(second.converged)
    close(second.x, first.x, 0, atol=1e-4 * np.abs(first.x).max())

    def predictions(A, fit):
        x = np.asarray(fit.x, float)
        z = A @ (x.T if np.ndim(fit.status) else x) + np.asarray(fit.intercept, float)
        return z - z.mean(1, keepdims=True) if name == "Multinomial" else z

    close(predictions(A + offsets, second) - level, predictions(A, first), 0, atol=5e-3)


def test_a_timestamp_has_its_slope_under_jit_and_after_pickling():
    A, y = timed(np.random.default_rng(0))
    expected = np.linalg.lstsq(np.c_[A, np.ones(100)], y)[0]
    A[:, 2] += 1.7e9
    loss = pickle.loads(pickle.dumps(jp.LeastSquares(A, y, intercept=True)))
    assert np.array_equal(loss.A, np.float32(A))
    for solve in jp.minimize, jax.jit(jp.minimize):
        fit = solve(loss, jp.L1(0.0))
        assert np.linalg.norm(fit.x - expected[:8]) <= fit.error_bound < 1e-3
        close(fit.intercept, expected[8] - 1.7e9 * expected[2], 1e-5)


def test_a_response_that_is_put_into_a_loss_later_is_the_one_that_is_fitted():
    A, y = timed(np.random.default_rng(0))
    loss, other = jp.LeastSquares(A, y + 1e6, intercept=True), jnp.float32(1e6 - 1e3 * y)
    fit = jp.minimize(eqx.tree_at(lambda loss: loss.y, loss, other), jp.L1(0.0))
    close(fit.x, np.linalg.lstsq(np.c_[A, np.ones(100)], -1e3 * y)[0][:8], 0, atol=0.1)


def test_a_column_with_no_digits_to_lose_leaves_the_loss_as_it_is():
    A, y = regression(np.random.default_rng(0))
    level = np.c_[A[:, 2:], np.full(200, 0.1), np.where(A[:, 0] > 2, 6.1, -0.3)]
    losses = [jp.LeastSquares(table, y, intercept=True) for table in (A, level)]
    assert len(set(map(jax.tree.structure, losses))) == 1


@pytest.mark.parametrize("model", [SparseRegressor(), SparseRegressorCV(n_strengths=9)], ids=repr)
def test_an_estimator_keeps_the_digits_of_y_beside_a_float32_table(model):
    A, y = timed(np.random.default_rng(0))
    A = np.float32(A)
    expected = model.fit(A, y).predict(A)
    close(model.fit(A, y + 1e10).predict(A) - 1e10, expected, 0, atol=1e-2)


def test_what_float32_cannot_hold_gives_a_warning_that_names_it():
    A, y = timed(np.random.default_rng(0))
    frame = pd.DataFrame(A + 1.7e9 * (np.arange(8) == 2), columns=list("abtdefgh"))
    calls = {
        "Column 't' of A varies too little": lambda: jp.LeastSquares(frame, y),
        "Column 2 of A varies too little": lambda: jp.recover(frame.to_numpy(), y, 2),
        "Column 0 of A is too small": lambda: jp.Huber(A * 1e-50, y, 1.0, intercept=True),
        "y varies too little": lambda: jp.LeastSquares(lambda x: x, y + 1e9, like=y),
        "center varies too little": lambda: jp.Shifted(jp.L1(1.0), y + 1e9),
    }
    for words, call in calls.items():
        with pytest.warns(UserWarning, match=f"{words}.*jax_enable_x64") as caught:
            call()
        assert caught[0].filename == __file__
    with jax.enable_x64(True), warnings.catch_warnings(action="error"):
        jp.LeastSquares(frame, y + 1e9)


@pytest.mark.parametrize("method", [None, pytest.param("newton", marks=pytest.mark.broad)])
@settings(max_examples=10)
@given(SEEDS)
def test_rescaling_a_column_with_its_strength_changes_only_that_coefficient(method, rng):
    (A, y), units = regression(rng), np.ones(8)
    units[rng.integers(8)] = 10 ** rng.uniform(*((-12, 12) if method else (-25, 25)))
    first, second = (
        jp.minimize(jp.LeastSquares(A * u, y, intercept=True), jp.L1(9 * u), method=method)
        for u in (np.ones(8), units)
    )
    assert first.converged & second.converged
    close(np.float64(second.x) * units, first.x, 0, atol=1e-4)


LONGLEY = np.r_[
    [15.0618722713733, -0.0358191792925910, -2.02022980381683],
    [-1.03322686717359, -0.0511041056535807, 1829.15146461355],
]
"""The certified coefficients of NIST's Statistical Reference Datasets."""


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("method", [None, "newton"])
def test_the_bound_holds_on_longley_in_any_order_of_the_rows(method, wide):
    table, rng = sm.datasets.longley.load(), np.random.default_rng(0)
    with jax.enable_x64(wide):
        for rows in (rng.permutation(16) for _ in range(30)):
            loss = jp.LeastSquares(table.exog.iloc[rows], table.endog.iloc[rows], intercept=True)
            fit = jp.minimize(loss, jp.L1(0.0), method=method)
            assert np.linalg.norm(np.float64(fit.x) - LONGLEY) <= fit.error_bound < 10


def polynomials():
    """After NIST's Wampler and Filip sets, with their exact fits."""
    rng, powers = np.random.default_rng(0), np.arange(21.0)[:, None] ** np.arange(1, 6)
    basis, noise = np.linalg.qr(np.c_[np.ones(21), powers])[0], rng.normal(size=21)
    for size in 0, 2e5, 2e7:
        yield powers, 1 + powers.sum(1) + size * (noise - basis @ (basis.T @ noise)), np.ones(5)
    u = rng.uniform(-8.8, -3.1, 82)
    y = 0.83 + 0.06 * np.tanh(2 * (u + 6.5)) + 0.003 * rng.normal(size=82)
    yield (
        u[:, None] ** np.arange(1, 11),
        y,
        np.polynomial.Polynomial.fit(u, y, 10).convert().coef[1:],
    )


@pytest.mark.parametrize(("A", "y", "expected"), list(polynomials()), ids=range(4))
def test_a_refit_that_has_lost_its_digits_says_so_and_its_remedy_works(A, y, expected):
    fit = jp.recover(A, y, len(expected), intercept=True)
    assert fit.status == jp.Status.STALLED
    assert "float64" in fit.message
    with jax.enable_x64(True):
        fit = jp.recover(A, y, len(expected), intercept=True)
    assert fit.status == jp.Status.CONVERGED
    close(np.asarray(fit.x), expected, 1e-5)
