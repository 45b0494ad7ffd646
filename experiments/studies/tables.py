"""Held-out prediction on scikit-learn's tables, against cross-validated lasso, MCP and abess."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import jaxprox as jp
from experiments.report import Report
from experiments.studies import rivals
from jaxprox.sklearn import SparseClassifier, SparseRegressor

Model = tuple[np.ndarray, float]


def tables() -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """A name, the raw features, the target, and the number of rows to train on."""
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield "diabetes", X, y, 300
    products = PolynomialFeatures(include_bias=False).fit_transform(
        StandardScaler().fit_transform(X)
    )
    yield "diabetes with products", products, y, 300
    X, y = datasets.load_wine(return_X_y=True)
    yield "wine, alcohol", X[:, 1:], X[:, 0], 120
    X, y = datasets.load_breast_cancer(return_X_y=True)
    yield "cancer, worst radius", np.delete(X, 20, 1), X[:, 20], 60
    yield "cancer, class", X, y == 1, 300
    X, y = datasets.load_digits(return_X_y=True)
    yield "digits, one pixel", np.delete(X, 36, 1), X[:, 36], 300
    yield "digits, 3 or 8", X[np.isin(y, [3, 8])], y[np.isin(y, [3, 8])] == 8, 200


def by_evidence(A: np.ndarray, y: np.ndarray) -> Model:
    model = (SparseClassifier if y.dtype == bool else SparseRegressor)().fit(A, y)
    return model.coef_.ravel(), np.ravel(model.intercept_)[0]


@jax.jit
def by_folds(A: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Classes get the weak ridge that `SparseClassifier` has."""
    sizes = jax.numpy.where(A.std(0) > 0, A.std(0), 1)
    A = A / sizes[None]

    def fit(weights: jax.Array) -> jp.Solution:
        kind, ridge = (
            (jp.Logistic, rivals.WEAK_RIDGE) if y.dtype == bool else (jp.LeastSquares, 0.0)
        )
        loss = kind(A, y, intercept=True, weights=weights, ridge=ridge)
        return jp.best_subsets(
            loss, min(A.shape[1], rivals.MOST_FOR_CLASSES if y.dtype == bool else 30)
        )

    x, intercept = rivals.cross_validated(A, y, jax.lax.map(fit, rivals.folds(len(A))))
    return x / sizes, intercept


def by_abess(A: np.ndarray, y: np.ndarray) -> Model:
    varies, x = A.std(0) > 0, np.zeros(A.shape[1])  # It refuses a constant column.
    model = rivals.with_abess(A[:, varies].astype(float), y, intercept=True)
    x[varies] = model.coef_
    return x, model.intercept_


METHODS: dict[str, Callable[..., tuple]] = {
    "estimator, k by evidence": by_evidence,
    "best_subsets, CV": by_folds,
    "lasso, CV": lambda A, y: rivals.mcp_cv(A, y, 1e8, intercept=True),
    "MCP, CV": lambda A, y: rivals.mcp_cv(A, y, 3.0, intercept=True),
    "abess, CV": by_abess,
}


def run(report: Report) -> None:
    n, rows = report.setting("splits", 2, 20), []
    for name, X, y, m in list(tables())[: report.setting("tables", 1, 7)]:
        X, y = X.astype(np.float32), y if y.dtype == bool else y.astype(np.float32)
        errors, sizes = np.zeros((2, n, len(METHODS)))
        for i in range(n):
            train, test = np.split(np.random.default_rng([report.seed, i]).permutation(len(y)), [m])
            share = y[train].mean()
            level = np.log(share / (1 - share)) if y.dtype == bool else share
            constant = rivals.misfit(level, y[test]).mean()
            for j, method in enumerate(METHODS.values()):
                x, intercept = method(X[train], y[train])
                errors[i, j] = rivals.misfit(X[test] @ x + intercept, y[test]).mean() / constant
                sizes[i, j] = np.count_nonzero(x)
        report.numbers[name] = {"errors": errors, "sizes": sizes}
        cells = zip(100 * np.median(errors, 0), np.median(sizes, 0), strict=True)
        rows.append([name, f"{m} x {X.shape[1]}", *(f"{e:.3g} ({s:.0f})" for e, s in cells)])
    title = "Held-out error in % of a constant's, and the number of features: medians"
    report.table(title, ["table", "training size", *METHODS], rows)
