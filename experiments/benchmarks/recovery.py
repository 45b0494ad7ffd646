"""`recover` and `best_subsets` against abess and orthogonal matching pursuit, on large problems."""

import warnings
from collections.abc import Callable
from typing import Any

import abess
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import orthogonal_mp

import jaxprox as jp
from experiments.benchmarks import problems, timing
from experiments.report import Report

SNR = 20
SIZES = [(200, 1000, 20), (500, 5000, 50), (2000, 10_000, 100)]


def with_abess(A: np.ndarray, y: np.ndarray, sizes: Any) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # It uses names that scikit-learn deprecates.
        return abess.LinearRegression(support_size=sizes, fit_intercept=False).fit(A, y).coef_


def contenders(A: np.ndarray, y: np.ndarray, k: int) -> dict[str, Callable[[], Any]]:
    """Each gets the layout and the precision that it computes in."""
    ours, wide = (jnp.asarray(A), jnp.asarray(y)), (np.asfortranarray(A, float), y.astype(float))
    unit = np.asfortranarray(A / np.linalg.norm(A, axis=0))
    return {
        "recover": lambda: jp.recover(*ours, k).x,
        "k not given": lambda: jp.recover(*ours).x,
        "abess": lambda: with_abess(*wide, [k]),
        "OMP": lambda: orthogonal_mp(unit, y, n_nonzero_coefs=k),
    }


def residuals(A: np.ndarray, y: np.ndarray, k: int) -> list[float]:
    """Those of abess and OMP over ours, squared, after a fit of each support in float64."""
    calls = contenders(A, y, k)
    supports = (np.flatnonzero(calls[name]()) for name in ("recover", "abess", "OMP"))
    ours, *peers = (np.linalg.lstsq(A[:, s].astype(float), y)[1][0] for s in supports)
    return [peer / ours for peer in peers]


def run(report: Report) -> None:
    sizes, repeats = report.setting("sizes", SIZES[:1], SIZES), report.setting("repeats", 2, 4)
    rows, paths, n_seeds = [], [], report.setting("seeds", 2, 5)
    for m, n, k in sizes:
        for correlation in 0.5, 0.9:
            draws = [[report.seed, i] for i in range(n_seeds)]
            A, y, _ = problems.correlated(draws[0], m, n, k, SNR, correlation)
            times = timing.race(contenders(A, y, k), repeats)
            others = (problems.correlated(seed, m, n, k, SNR, correlation) for seed in draws)
            least = np.min([residuals(B, z, k) for B, z, _ in others], 0)
            ours = times["recover"]
            cells = [
                *(f"{1e3 * t.seconds:.1f}" for t in times.values()),
                f"{times['abess'].seconds / ours.seconds:.1f}",
                f"{times['k not given'].seconds / ours.seconds:.1f}",
                *(f"{ratio:.3f}" for ratio in least),
                *(f"{t.megabytes * 1e6 / A.nbytes:.1f}" for t in list(times.values())[:2]),
                *(f"{t.compiling:.1f}" for t in list(times.values())[:2]),
            ]
            rows.append([f"{m:,} x {n:,}, k = {k}", correlation, *cells])
        paths.append([f"{m:,} x {n:,}, up to {k}", *every_size(A, y, k)])
    header = (
        *("size", "correlation", "recover", "k not given", "abess", "OMP", "abess / ours"),
        *("not given / given", "least residual of abess / ours", "of OMP / ours"),
        *("peak / A", "not given", "compiling (s)", "not given"),
    )
    report.table("Milliseconds", header, rows)
    report.table("Every size, in seconds", ["size", "best_subsets", "abess", *timing.COSTS], paths)


def every_size(A: np.ndarray, y: np.ndarray, k: int) -> list[str]:
    loss, wide = jp.LeastSquares(A, y), (np.asfortranarray(A, float), y.astype(float))
    calls = {
        "ours": lambda: jp.best_subsets(loss, k).x,
        "abess": lambda: with_abess(*wide, range(k + 1)),
    }
    times = timing.race(calls, 2)
    return [*(f"{t.seconds:.2f}" for t in times.values()), *times["ours"].cells()]
