"""How often the estimators select pure noise, and find a weak signal, under uneven weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.report import Report
from jaxprox.sklearn import SparseClassifier, SparseRegressor

Case = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
"""Fits a table, given standard noise and lognormal weights."""


def regressed(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Any:
    return SparseRegressor().fit(X, y, weights).support_


def classified(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> Any:
    return SparseClassifier().fit(X, y, weights).support_


def balanced(X: np.ndarray) -> np.ndarray:
    """One row in fifty, or three, is of a rare class that has half of the weight."""
    rare = np.arange(len(X)) < max(len(X) // 50, 3)
    return classified(X, rare, 0.5 / np.where(rare, rare.mean(), 1 - rare.mean()))


def signal(X: np.ndarray) -> np.ndarray:
    """It stands four standard errors above noise of variance 1."""
    return 4 / len(X) ** 0.5 * X[:, 0]


NOISE: dict[str, Case] = {
    "no weights": lambda X, e, w: regressed(X, e).any(),
    "unrelated weights": lambda X, e, w: regressed(X, e, w).any(),
    "precisions": lambda X, e, w: regressed(X, e / w**0.5, w).any(),
    "two classes": lambda X, e, w: classified(X, e > np.median(e)).any(),
    "two classes, unrelated weights": lambda X, e, w: classified(X, e > np.median(e), w).any(),
    "a rare class, balanced": lambda X, e, w: balanced(X).any(),
}
SIGNAL: dict[str, Case] = {
    "precisions left out": lambda X, e, w: regressed(X, signal(X) + e / w**0.5)[0],
    "precisions given": lambda X, e, w: regressed(X, signal(X) + e / w**0.5, w)[0],
}


def run(report: Report) -> None:
    n = report.setting("trials", 10, 300)
    shapes = report.setting(
        "shapes", [(50, 10)], [(20, 10), (50, 10), (200, 10), (1000, 10), (50, 100)]
    )

    def rate(case: Case, shape: tuple[int, int]) -> str:
        hits = 0
        for i in range(n):
            rng = np.random.default_rng([report.seed, i])
            X, e = rng.normal(size=shape), rng.normal(size=shape[0])
            hits += case(X, e, rng.lognormal(0, 1.5, shape[0]))
        return f"{100 * hits / n:.0f}"

    header = ["", *(f"{m} x {columns}" for m, columns in shapes)]
    for title, cases in ("Any column of pure noise (%)", NOISE), ("A weak column (%)", SIGNAL):
        rows = [[name, *(rate(case, shape) for shape in shapes)] for name, case in cases.items()]
        report.table(title, header, rows)
