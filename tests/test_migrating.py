"""Each row of `docs/migrating.md`, against the library that it names."""

import importlib
import json
import shutil
import subprocess
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import pytest
import pywt
import skglm
import sklearn
from pyproximal.optimization.primaldual import PrimalDual
from scipy.sparse.linalg import LinearOperator
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_wine
from sklearn.decomposition import sparse_encode
from sklearn.model_selection import PredefinedSplit

import jaxprox as jp
from jaxprox.sklearn import SparseClassifier, SparseClassifierCV, SparseRegressor, SparseRegressorCV
from tests.reference import close, gaussian

with warnings.catch_warnings(action="ignore"):  # They warn as they are compiled or imported.
    import abess
    import jaxopt
    import spgl1

pytestmark = [pytest.mark.usefixtures("x64", "unoptimised"), pytest.mark.broad]
RAW, Y = load_diabetes(return_X_y=True, scaled=False)
X, (M, N) = (RAW - RAW.mean(0)) / RAW.std(0) + 0.5, RAW.shape
WINE, CULTIVARS = load_wine(return_X_y=True)
V = np.random.default_rng(0).normal(size=12) * 2
TIGHT = {"tol": 1e-12, "max_iter": 10**5}


def same_fit(ours, theirs, tol=1e-6):
    close([*ours.x, ours.intercept], [*np.ravel(theirs.coef_), *np.ravel(theirs.intercept_)], tol)


def test_pywavelets():
    close(jp.soft(V, 1.0), pywt.threshold(V, 1.0, "soft"))
    close(jp.hard(V, 1.0), pywt.threshold(V, 1.0, "hard"))
    assert (jp.hard(1.0, 1.0), pywt.threshold(1.0, 1.0, "hard")) == (0, 1)
    close(jp.firm(V, 1.0, 2.0), pywt.threshold_firm(V, 1.0, 2.0))


def test_the_operators_of_pyproximal():
    close(jp.L1(0.7).prox(V, 0.8), pyproximal.L1(0.7).prox(V, 0.8))
    close(jp.hard(V, 0.8 * 1.7), pyproximal.L0(1.7).prox(V, 0.8))
    close(jp.L0(1.7).prox(V, 0.8), jp.hard(V, (2 * 0.8 * 1.7) ** 0.5))
    close(jp.TopK(3).prox(V), pyproximal.L0Ball(3).prox(V, 1.0))
    close(jp.envelope(jp.L0(0.7)).prox(V, 0.8), pyproximal.QuadraticEnvelopeCard(0.7).prox(V, 0.8))
    relaxed = pyproximal.QuadraticEnvelopeCardIndicator(3).prox(V, 1 / (1 + 2.0))
    close(jp.relax(jp.TopK(3), 2.0).prox(V), relaxed)
    nuclear = pyproximal.Nuclear((4, 3), 1.5).prox(V, 1.0)
    close(jp.Spectral(jp.L1(1.5)).prox(V.reshape(4, 3)).ravel(), nuclear)


def test_the_total_variation_of_pyproximal():
    image = V.reshape(4, 3)
    gradient = pylops.Gradient(image.shape, kind="forward")
    terms = pyproximal.L2(b=V), pyproximal.L21(2, 0.6), gradient
    theirs = PrimalDual(*terms, x0=0 * V, tau=0.25, mu=0.25, niter=2000)
    loss = jp.LeastSquares(lambda x: x, image, like=image)
    close(
        jp.minimize(loss, jp.Grouped(jp.L1(0.6)), transform=jp.differences).x.ravel(), theirs, 1e-5
    )


def test_jaxopt():
    def fun(x):
        return jnp.sum((X @ x - Y) ** 2) / 2 / M

    close(jp.L1(0.7).prox(V, 0.8), jaxopt.prox.prox_lasso(V, 0.7, 0.8))
    with jax.numpy_dtype_promotion("standard"):
        options = {"stepsize": M / np.linalg.norm(X, 2) ** 2, "tol": 1e-10, "maxiter": 10**5}
        solver = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, **options)
        theirs = solver.run(jnp.zeros(N), 3.0).params
    close(jp.minimize(jp.Smooth(fun), jp.L1(3.0), jnp.zeros(N)).x, theirs, 1e-6)


@pytest.mark.long
def test_the_losses_of_skglm():
    """Its penalties are in `penalties/test_peers.py`."""

    def fitted(datafit, alpha, solver, intercept=True):
        solver = solver(tol=1e-10, fit_intercept=intercept, max_iter=1000)
        return skglm.GeneralizedLinearEstimator(datafit, skglm.penalties.L1(alpha), solver).fit(
            X, Y
        )

    losses, solvers = skglm.datafits, skglm.solvers
    ours = jp.minimize(jp.LeastSquares(X / M**0.5, Y / M**0.5), jp.L1(2.0))
    close(ours.x, fitted(losses.Quadratic(), 2.0, solvers.AndersonCD, False).coef_, 1e-6)
    ours = jp.minimize(jp.Huber(X, Y, 40.0, intercept=True), jp.L1(M * 2.0))
    same_fit(ours, fitted(losses.Huber(40.0), 2.0, solvers.AndersonCD))
    ours = jp.minimize(jp.Poisson(X, Y, intercept=True), jp.L1(M * 2.0))
    same_fit(ours, fitted(losses.Poisson(), 2.0, solvers.ProxNewton))


def test_the_regressions_of_scikit_learn():
    w, loss = 1 + np.arange(M) % 3 / 2, jp.LeastSquares(X, Y, intercept=True)
    same_fit(jp.minimize(loss, jp.L1(M * 2.0)), linear_model.Lasso(2.0, **TIGHT).fit(X, Y))
    net = jp.LeastSquares(X, Y, intercept=True, weights=w, ridge=w.sum() * 2.0 * 0.3)
    theirs = linear_model.ElasticNet(2.0, l1_ratio=0.7, **TIGHT).fit(X, Y, sample_weight=w)
    same_fit(jp.minimize(net, jp.L1(w.sum() * 2.0 * 0.7)), theirs)
    theirs = linear_model.PoissonRegressor(alpha=3.0, solver="newton-cholesky", **TIGHT).fit(X, Y)
    same_fit(jp.minimize(jp.Poisson(X, Y, intercept=True, ridge=M * 3.0), jp.L1(0)), theirs)

    theirs = linear_model.LassoCV(eps=1e-4, **TIGHT).fit(X[:440], Y[:440])
    ours = SparseRegressorCV(standardize=False).fit(X[:440], Y[:440])
    close(ours.strengths_, theirs.alphas_, 1e-4)
    close(ours.coef_, theirs.coef_, 1e-3)
    assert linear_model.LassoCV().eps == 1e-3


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_logistic_regression_of_scikit_learn(n_classes):
    labels = np.digitize(Y, [100, 200][: n_classes - 1])
    newer = "alpha" in linear_model.LogisticRegression().get_params()
    assert newer == (tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 10))
    strength = {"alpha": 4.0} if newer else {"C": 1 / 4.0}
    theirs = linear_model.LogisticRegression(l1_ratio=1, solver="saga", **strength, tol=1e-9)
    theirs.set_params(max_iter=10**5, random_state=0).fit(X, labels)
    kind = jp.Logistic if n_classes == 2 else jp.Multinomial
    ours = jp.minimize(kind(X, labels, intercept=True), jp.L1(4.0))
    close(np.atleast_2d(ours.x.T), theirs.coef_, 1e-5)


def test_the_sparse_codes_of_scikit_learn():
    rng = np.random.default_rng(0)
    D, signals = rng.normal(size=(20, 12)), rng.normal(size=(5, 12))
    D /= np.linalg.norm(D, axis=1, keepdims=True)
    ours = jp.minimize(jp.LeastSquares(D.T, signals.T), jp.L1(0.4)).x.T
    close(ours, sparse_encode(signals, D, alpha=0.4), 1e-7)
    ours = jax.vmap(lambda y: jp.recover(D.T, y, 4, n_starts=0).x)(signals)
    close(ours, sparse_encode(signals, D, algorithm="omp", n_nonzero_coefs=4), 1e-7)
    theirs = linear_model.OrthogonalMatchingPursuit(n_nonzero_coefs=3).fit(X, Y)
    close(SparseRegressor(3).fit(X, Y).coef_, theirs.coef_, 1e-7)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:spgl1")
@pytest.mark.parametrize("kind", ["bp", "bpdn", "mmv"])
def test_spgl1(kind, monkeypatch):
    # It calls a method on this result, which is a plain bool for an operator.
    monkeypatch.setattr(np, "isreal", lambda a, isreal=np.isreal: np.asarray(isreal(a)))
    # And its operator for several columns never initialises its base, which SciPy now needs.
    blocks = importlib.import_module("spgl1.spgl1")._blockdiag

    def initialise(self, A, m, n, count, own=blocks.__init__):
        LinearOperator.__init__(self, A.dtype, (m * count, n * count))
        own(self, A, m, n, count)

    monkeypatch.setattr(blocks, "__init__", initialise)
    A, y, x = gaussian(0, 20, 40, noise=0.0 if kind == "bp" else 0.1)
    options = {"opt_tol": 1e-9, "bp_tol": 1e-9, "ls_tol": 1e-9, "iter_lim": 10**4}
    if kind == "mmv":
        y = np.c_[y, A @ x[::-1]]
        theirs = spgl1.spg_mmv(A, y, 0.5, **options)[0]
        penalty = jp.Grouped(jp.L1(1)), jp.Shifted(jp.Flat(jp.Ball(0.5)), y)
    else:
        sigma = [] if kind == "bp" else [0.5]
        theirs = getattr(spgl1, f"spg_{kind}")(A, y, *sigma, **options)[0]
        penalty = jp.L1(1), jp.Shifted(jp.Ball(sum(sigma)), y)
    ours = jp.minimize(None, penalty, 0 * theirs, transform=lambda x: (x, A @ x))
    assert ours.converged
    close(ours.x, theirs, 1e-5)


def test_abess():
    theirs = abess.LinearRegression(support_size=[3], always_select=[0]).fit(X, Y)
    close(SparseRegressor(3, include=[0]).fit(X, Y).coef_, theirs.coef_, 1e-6)
    options = {"primary_model_fit_epsilon": 1e-14, "primary_model_fit_max_iter": 1000}
    theirs = abess.LogisticRegression(support_size=[3], alpha=[5.0], **options).fit(X, Y > 140)
    close(SparseClassifier(3, ridge=2 * 5.0).fit(X, Y > 140).coef_[0], theirs.coef_, 1e-4)


GLMNET = """
suppressMessages(library(glmnet))
glmnet.control(fdev = 0, devmax = 1, thresh = 1e-14, maxit = 1e7)
table <- as.matrix(read.csv("table.csv", header = FALSE))
y <- table[, 1]; folds <- table[, 2]; x <- table[, -(1:2)]
fit <- %s
numbers <- function(v) sprintf("[%%s]", paste(sprintf("%%.17g", v), collapse = ","))
paths <- if (is.null(fit$cvm)) coef(fit) else coef(fit, s = "lambda.min")
paths <- if (is.list(paths)) unlist(lapply(paths, as.vector)) else as.vector(paths)
found <- list(fit$lambda, fit$cvm, fit$cvsd, c(fit$lambda.min, fit$lambda.1se), paths)
cat(sprintf("[%%s]", paste(lapply(found, numbers), collapse = ",")))
"""


@pytest.fixture
def glmnet(tmp_path):
    """Runs a call on x, y and folds. It gives lambda, cvm, cvsd, both choices and the fit."""
    check = ["Rscript", "-e", "library(glmnet)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("it needs R and its package glmnet")

    def run(call, x, y):
        np.savetxt(tmp_path / "table.csv", np.c_[y, 1 + np.arange(len(y)) % 5, x], delimiter=",")
        (tmp_path / "fit.R").write_text(GLMNET % call)
        text = subprocess.check_output(["Rscript", "fit.R"], cwd=tmp_path)
        return list(map(np.array, json.loads(text)))

    return run


def test_the_paths_of_glmnet(glmnet):
    lambdas, *_, fits = glmnet("glmnet(x, y, standardize = FALSE)", X, Y)
    ours = jp.path(jp.LeastSquares(X, Y, intercept=True), jp.L1)
    close(ours.values / M, lambdas, 1e-4)
    close(np.c_[ours.intercept, ours.x], fits.reshape(100, -1), 2e-3)

    call = 'glmnet(x, y, family = "poisson", offset = folds / 9, standardize = FALSE, nlambda = 9)'
    lambdas, *_, fits = glmnet(call, X, Y)
    loss = jp.Poisson(X, Y, offset=(1 + np.arange(M) % 5) / 9, intercept=True)
    ours = jp.path(loss, jp.L1, n_values=9)
    close(ours.values / M, lambdas, 1e-4)
    close(np.c_[ours.intercept, ours.x], fits.reshape(9, -1), 1e-4)


def test_with_no_intercept_glmnet_scales_by_the_centred_deviation(glmnet):
    *_, fit = glmnet("glmnet(x, y, intercept = FALSE, lambda = 2)", RAW, Y)
    options = {"strengths": [2.0], "fit_intercept": False, "standardize": False}
    ours = SparseRegressorCV(lambda s: jp.L1(s * RAW.std(0)), **options).fit(RAW, Y)
    close(ours.coef_, fit[1:], 1e-3)


FACTORS = np.r_[0.0, np.inf, np.linspace(0.5, 2, 8)]
SCALED = FACTORS * N / np.where(np.isinf(FACTORS), 1, FACTORS).sum()
BY_FEATURE = np.linspace(0.5, 1.5, 13)
IN_R = "penalty.factor = c(0, Inf, seq(0.5, 2, length.out = 8))"
MODELS = {
    'family = "gaussian"': (SparseRegressorCV(), RAW, Y),
    IN_R: (SparseRegressorCV(lambda s: jp.L1(s * SCALED)), RAW, Y),
    'family = "poisson"': (SparseRegressorCV(loss="poisson"), RAW, Y),
    'family = "binomial"': (SparseClassifierCV(), RAW, Y > 140),
    'family = "multinomial", penalty.factor = seq(0.5, 1.5, length.out = 13)': (
        SparseClassifierCV(lambda s: jp.L1(s * BY_FEATURE[:, None])),
        WINE,
        CULTIVARS,
    ),
    'family = "multinomial", type.multinomial = "grouped"': (
        SparseClassifierCV(lambda s: jp.Grouped(jp.L1(s))),
        WINE,
        CULTIVARS,
    ),
}


@pytest.mark.filterwarnings("ignore:The held-out error is still falling")
@pytest.mark.parametrize("options", MODELS)
def test_the_cross_validation_of_glmnet(glmnet, options):
    (model, x, y), strengths = MODELS[options], "lambda = 10^seq(%d, -2, length.out = 12)"
    classifies = isinstance(model, SparseClassifierCV)
    call = f"cv.glmnet(x, y, foldid = folds, {strengths % (0 if classifies else 2)}, {options})"
    lambdas, errors, deviations, chosen, fit = glmnet(call, x, y)
    model = sklearn.clone(model).set_params(
        strengths=lambdas, cv=PredefinedSplit(np.arange(len(y)) % 5)
    )
    model.fit(x, y)
    close((1 + classifies) * model.cv_mean_, errors, 1e-3, atol=0)
    close((1 + classifies) * model.cv_standard_error_, deviations, 1e-2, atol=1e-5)
    close(model.coef_, fit.reshape(-1, 1 + x.shape[1])[:, 1:].reshape(model.coef_.shape), 1e-3)
    strength = model.strength_
    close([strength, model.set_params(one_standard_error=True).fit(x, y).strength_], chosen)
