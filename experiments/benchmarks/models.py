"""A cross-validated lasso against LassoCV, and the Poisson and Huber lassos against skglm.

Each peer gets the loosest tolerance that reaches the accuracy. LassoCV is shown at its default too.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from skglm import datafits, penalties, solvers
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoCV

import jaxprox as jp
from experiments.benchmarks import problems, timing
from experiments.benchmarks.regression import ACCURACY, OURS, TOLERANCES
from experiments.report import Report
from jaxprox.sklearn import SparseClassifierCV, SparseRegressor, SparseRegressorCV

CURVE_ACCURACY = 1e-3
"""That of each fold's held-out error, at each strength."""
THRESHOLD = 1.345


def cross_validation(report: Report, m: int, n: int, snr_db: float, correlation: float) -> None:
    A, y, _ = problems.correlated(report.seed, m, n, min(m // 25, n // 4), snr_db, correlation)
    ours = SparseRegressorCV(standardize=False, progress=False)
    compiling = timing.race({OURS: lambda: ours.fit(A, y).cv_errors_}, 1)[OURS].compiling
    strengths, columns = ours.strengths_, np.asfortranarray(A)

    def peer(tol: float, X: np.ndarray = columns) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # The comparison finds what it lacks.
            return LassoCV(alphas=strengths, tol=tol, max_iter=10**5).fit(X, y).mse_path_

    def error(curves: np.ndarray) -> float:
        return np.abs(curves / exact - 1).max()

    exact = peer(1e-8, columns.astype(float))
    tol = next(t for t in 10 ** -np.arange(4, 8, 0.5) if error(peer(t)) <= CURVE_ACCURACY)
    calls: dict[str, Callable[[], Any]] = {
        OURS: lambda: ours.fit(A, y).cv_errors_,
        f"LassoCV, tol={tol:.0e}": functools.partial(peer, tol),
        "LassoCV, default tol": functools.partial(peer, 1e-4),
    }
    timings = timing.race(calls, 2 if m < n else 30)
    if not error(timings[OURS].answer) <= CURVE_ACCURACY:
        raise RuntimeError("jaxprox and LassoCV give different held-out errors.")
    timings[OURS] = timings[OURS]._replace(compiling=compiling)
    rows = [
        [
            name,
            f"{t.seconds:.3g}",
            f"{t.seconds / timings[OURS].seconds:.2f}",
            f"{error(t.answer):.0e}",
            *t.cells(),
        ]
        for name, t in timings.items()
    ]
    header = "contender", "seconds", "ratio", "error of the curves", *timing.COSTS
    title = f"Five folds at {m:,} x {n:,}, {snr_db} dB, correlation {correlation}"
    report.table(title, header, rows)


def digits(report: Report, count: int) -> None:
    """A warning would stop the benchmark, so every fit converges."""
    X, y = load_digits(return_X_y=True)
    model = SparseClassifierCV(n_strengths=count, progress=False)
    with warnings.catch_warnings(action="error"):
        timed = timing.race({OURS: lambda: model.fit(X, y).coef_}, 1)[OURS]
    row = [f"{timed.seconds:.1f}", np.count_nonzero(timed.answer), *timed.cells()]
    report.table("Five folds on the digits", ("seconds", "nonzeros", *timing.COSTS), [row])


def memory(report: Report, m: int, n: int) -> None:
    A, y, _ = problems.correlated(report.seed, m, n, 20, 10, 0.0)
    strengths = np.abs(y @ A).max() / m * np.geomspace(1, 0.1, 100)
    folded = SparseRegressorCV(strengths=strengths, progress=False)
    single = SparseRegressor(penalty=jp.L1(m * strengths[-1]))
    calls = {
        "five folds": lambda: folded.fit(A, y).coef_,
        "one fit": lambda: single.fit(A, y).coef_,
    }
    peaks = [t.megabytes for t in timing.race(calls, 1).values()]
    sizes = [f"{size:.0f}" for size in (*peaks, folded.coef_path_.nbytes / 1e6, A.nbytes / 1e6)]
    report.table(f"Peak MB at {m:,} x {n:,}", (*calls, "the path", "A"), [sizes])


def table_for(kind: str, share: float, seed: int, m: int, n: int) -> problems.Table:
    """Counts whose log mean has deviation 1, or a signal of deviation 10 in Student's noise."""
    A, _, x = problems.correlated(seed, m, n, min(m, n) // 20, np.inf, 0.0)
    rng, signal = np.random.default_rng(seed), A @ x / np.linalg.norm(x)
    y = rng.poisson(np.exp(signal)) if kind == "Poisson" else 10 * signal + rng.standard_t(2, m)
    slope = y - 1 if kind == "Poisson" else np.clip(y, -THRESHOLD, THRESHOLD)
    return problems.Table(A, y.astype(np.float32), share * np.abs(slope @ A).max(keepdims=True) / m)


def solve(kind: str, table: problems.Table, tol: float) -> Any:
    A, y, alphas = table
    loss = jp.Poisson(A, y) if kind == "Poisson" else jp.Huber(A, y, THRESHOLD)
    return jp.minimize(loss, jp.L1(len(y) * float(alphas[0])), tol=tol).x


def with_skglm(kind: str, table: problems.Table, tol: float) -> np.ndarray:
    solver = solvers.ProxNewton if kind == "Poisson" else solvers.AndersonCD
    datafit = datafits.Poisson() if kind == "Poisson" else datafits.Huber(THRESHOLD)
    solver = solver(tol=tol, max_iter=1000, fit_intercept=False)
    with warnings.catch_warnings(action="ignore"):  # numba's advice on skglm's own code.
        return solver.solve(table.A, table.y, datafit, penalties.L1(float(table.alphas[0])))[0]


def one_fit(report: Report, kind: str, share: float, m: int, n: int) -> list[str]:
    table = table_for(kind, share, report.seed, m, n)
    wide = table._replace(A=np.asfortranarray(table.A, float), y=table.y.astype(float))
    exact = with_skglm(kind, wide, 1e-11)

    def accurate(call: Callable[[], Any]) -> bool:
        return bool(np.linalg.norm(np.asarray(call()) - exact) <= ACCURACY * np.linalg.norm(exact))

    compiling = timing.race({OURS: functools.partial(solve, kind, table, 0.1)}, 1)[OURS].compiling
    calls = {
        name: next(filter(accurate, (functools.partial(side, kind, data, t) for t in TOLERANCES)))
        for name, side, data in [(OURS, solve, table), ("skglm", with_skglm, wide)]
    }
    ours, peer = timing.race(dict(calls), report.setting("repeats", 2, 6)).values()
    times = f"{1e3 * ours.seconds:.0f}", f"{1e3 * peer.seconds:.0f}"
    costs = ours._replace(compiling=compiling).cells()
    return [
        f"{kind}, {m:,} x {n:,}",
        f"{share:.0%}",
        *times,
        f"{peer.seconds / ours.seconds:.2f}",
        *costs,
    ]


def run(report: Report) -> None:
    cross_validation(report, 800, 20, 10, 0.5)
    digits(report, report.setting("strengths for the digits", 5, 100))
    m, n = report.setting("cross-validated shape", (100, 500), (500, 5000))
    for snr_db, correlation in report.setting("problems", [(10, 0.0)], [(10, 0.0), (10, 0.9)]):
        cross_validation(report, m, n, snr_db, correlation)
    shapes = report.setting("shapes", [(200, 1000)], [(2000, 1000), (500, 5000), (500, 20_000)])
    memory(report, *report.setting("shape for memory", (200, 1000), (2000, 20_000)))
    cases = itertools.product(("Poisson", "Huber"), (problems.SHARE, 0.25), shapes)
    rows = [one_fit(report, kind, share, *shape) for kind, share, shape in cases]
    header = "work", "strength", OURS, "skglm", "ratio", *timing.COSTS
    report.table("Milliseconds for one lasso", header, rows)
