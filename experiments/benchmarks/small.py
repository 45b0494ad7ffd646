"""A lasso and a path at 100 x 50, where checking the arguments takes as long as solving.

scikit-learn is timed as a user calls it, and with no checks. Each side gets the loosest tolerance
that reaches the accuracy.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import Lasso, lasso_path

import jaxprox as jp
from experiments.benchmarks import peers, problems, regression, timing
from experiments.report import Report


def ours(table: problems.Table, tol: float) -> Any:
    A, y, alphas = table
    if len(alphas) > 1:
        return jp.path(jp.LeastSquares(A, y), jp.L1, len(y) * alphas, tol=tol).x
    return jp.minimize(jp.LeastSquares(A, y), jp.L1(len(y) * float(alphas[0])), tol=tol).x


def as_a_user_calls_it(table: problems.Table, tol: float) -> np.ndarray:
    A, y, alphas = table
    if len(alphas) > 1:
        return lasso_path(A, y, alphas=alphas, tol=tol)[1].T
    return Lasso(alphas[0], fit_intercept=False, tol=tol).fit(A, y).coef_


def compare(table: problems.Table, repeats: int) -> list[str]:
    accurate = regression.is_near(
        peers.with_sklearn("lasso", peers.laid_out(table, "float64"), 1e-14)
    )
    sides: dict[str, Callable[[float], Any]] = {
        "ours": functools.partial(ours, table),
        "plain": functools.partial(as_a_user_calls_it, table),
        "bare": functools.partial(peers.with_sklearn, "lasso", peers.laid_out(table, "float32")),
    }
    with warnings.catch_warnings(action="ignore"):  # The comparison finds what a fit lacks.
        calls: dict[str, Callable[[], Any]] = {
            name: next(filter(accurate, (functools.partial(f, t) for t in regression.TOLERANCES)))
            for name, f in sides.items()
        }
        own, *others = (t.seconds for t in timing.race(calls, repeats).values())
    return [f"{1e3 * own:.2f}", *(f"{v:.2f}" for t in others for v in (1e3 * t, t / own))]


def run(report: Report) -> None:
    repeats = report.setting("repeats", 20, 200)
    rows = [
        [name, *compare(problems.draw(report.seed, 100, 50, stages=stages), repeats)]
        for name, stages in (("lasso", 1), ("path of 100", 100))
    ]
    header = "work", "jaxprox", "scikit-learn", "ratio", "with no checks", "ratio"
    report.table("Milliseconds at 100 x 50", header, rows)
