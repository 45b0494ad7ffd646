"""Many small MCP regressions to one accuracy, against skglm. Each gets its loosest tol."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from skglm import datafits, penalties, solvers

import jaxprox as jp
from experiments.benchmarks import timing
from experiments.report import Report

STRENGTH, GAMMA, ACCURACY = 0.05, 3.0, 1e-4


def solve(A: jax.Array, y: jax.Array, tol: float) -> jp.Solution:
    # skglm divides its loss by the number of rows.
    return jp.minimize(jp.LeastSquares(A, y), jp.MCP(len(y) * STRENGTH, GAMMA / len(y)), tol=tol)


@jax.jit
def solve_all(A: jax.Array, y: jax.Array, tol: float) -> jp.Solution:
    return jax.lax.map(lambda p: solve(p[0], p[1], tol), (A, y), batch_size=25)


@jax.jit
def estimate_all(A: jax.Array, y: jax.Array, tol: float) -> tuple[jax.Array, jax.Array]:
    solution = solve_all(A, y, tol)
    return solution.x, solution.status


def with_skglm(gram: bool, problems: list[tuple[np.ndarray, np.ndarray]], tol: float) -> np.ndarray:
    kind = functools.partial(solvers.GramCD, max_iter=10**5) if gram else solvers.AndersonCD
    solver, penalty = kind(tol=tol, fit_intercept=False), penalties.MCPenalty(STRENGTH, GAMMA)
    with warnings.catch_warnings(action="ignore"):  # numba's advice on skglm's own code.
        datafit = None if gram else datafits.Quadratic()
        return np.array([solver.solve(A, y, datafit, penalty)[0] for A, y in problems])


def compare(report: Report, count: int, m: int, n: int, dtype: str) -> None:
    draw = jax.vmap(lambda key: jp.sparse_problem(key, m, n, n // 10, 20))
    A, y, _ = jax.jit(draw)(jax.random.split(report.key, count))
    problems = [
        (np.asfortranarray(a), b)
        for a, b in zip(np.asarray(A, float), np.asarray(y, float), strict=True)
    ]
    sides: dict[str, Callable[[float], Any]] = {
        "jaxprox, with status": lambda tol: estimate_all(A, y, tol)[0],
        "jaxprox, with guarantee and bound too": lambda tol: solve_all(A, y, tol).x,
        "skglm, AndersonCD": functools.partial(with_skglm, False, problems),
        "skglm, GramCD": functools.partial(with_skglm, True, problems),
    }

    def reached(x: Any) -> float:
        """The problem is not convex, so now and then two solvers end at different minima."""
        return np.mean(
            np.linalg.norm(np.asarray(x) - exact, axis=1)
            <= ACCURACY * np.linalg.norm(exact, axis=1)
        )

    compiling = {
        name: t.compiling
        for name, t in timing.race(
            {n: functools.partial(s, 0.1) for n, s in sides.items()}, 1
        ).items()
    }
    exact = with_skglm(False, problems, 1e-12)
    tols = {
        name: next(t for t in 10 ** -np.arange(1, 9, 0.5) if reached(side(float(t))) >= 0.99)
        for name, side in sides.items()
    }
    calls: dict[str, Callable[[], Any]] = {
        name: functools.partial(sides[name], float(tol)) for name, tol in tols.items()
    }
    timings = timing.race(calls, report.setting("repeats", 2, 8))
    base = timings["jaxprox, with status"].seconds
    rows = [
        [
            name,
            f"{1e3 * t.seconds:.0f}",
            f"{t.seconds / base:.2f}",
            f"{reached(t.answer):.1%}",
            *t._replace(compiling=compiling[name]).cells(),
        ]
        for name, t in timings.items()
    ]
    header = "contender", "ms", "ratio", f"within {ACCURACY:g}", *timing.COSTS
    report.table(f"MCP: {count:,} of {m:,} x {n:,}, {dtype}", header, rows)


def run(report: Report) -> None:
    count = report.setting("problems", 100, 1000)
    for dtype in report.setting("dtypes", ["float32"], ["float32", "float64"]):
        with jax.enable_x64(dtype == "float64"):
            compare(report, count, 100, 50, dtype)
