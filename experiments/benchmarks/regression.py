"""Large regressions to one accuracy, against skglm, celer and scikit-learn.

Each side gets the loosest tolerance that reaches it. A peer runs in float64 where it cannot do that
in float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from experiments.benchmarks import peers, problems, timing
from experiments.report import Report

ACCURACY = 1e-4
TOLERANCES = [float(t) for t in 10 ** -np.arange(1, 10.0)]
OURS, JITTED = "jaxprox", "jaxprox under jit"


def solve(kind: str, loss: Any, strengths: Any, tol: float) -> jp.Solution:
    def penalty(strength: jax.Array) -> jp.Penalty:
        if kind == "groups":
            return jp.Blocks(jp.Grouped(jp.L1(strength)), problems.GROUP)
        return jp.MCP(strength, problems.GAMMA / len(loss.y)) if kind == "MCP" else jp.L1(strength)

    if len(strengths) > 1:
        return jp.path(loss, jp.L1 if kind == "lasso" else penalty, strengths, tol=tol)
    return jp.minimize(loss, penalty(strengths[0]), tol=tol)


@functools.partial(jax.jit, static_argnums=0)
def estimate(kind: str, loss: Any, strengths: jax.Array, tol: float) -> Any:
    solution = solve(kind, loss, strengths, tol)
    return solution.x, solution.status


def contenders(
    kind: str, table: problems.Table, dtype: str
) -> dict[str, list[Callable[[float], Any]]]:
    """For each, the set-ups to try in turn. The plain call builds its loss anew each time."""
    A, y, strengths = (a.astype(dtype) for a in (table.A, table.y, len(table.y) * table.alphas))
    build = functools.partial(jp.Logistic if kind == "logistic" else jp.LeastSquares, A, y)
    loss, tables = build(), [peers.laid_out(table, d) for d in dict.fromkeys([dtype, "float64"])]
    sides: dict[str, list[Callable[[float], Any]]] = {
        OURS: [lambda tol: solve(kind, build(), strengths, tol).x],
        JITTED: [lambda tol: estimate(kind, loss, strengths, tol)[0]],
        "skglm": [functools.partial(peers.with_skglm, kind, tables[-1])],
    }
    if kind not in ("MCP", "groups"):
        sides["scikit-learn"] = [functools.partial(peers.with_sklearn, kind, t) for t in tables]
    if kind != "MCP":
        usable = tables[-1:] if kind == "logistic" else tables
        sides["celer"] = [functools.partial(peers.with_celer, kind, t) for t in usable]
    return sides


def is_near(exact: np.ndarray) -> Callable[[Callable[[], Any]], bool]:
    sizes = np.linalg.norm(exact, axis=1)
    # A path's first solution is zero, so it is held to the size of the second.
    allowed = ACCURACY * np.maximum(sizes, sizes[min(1, len(sizes) - 1)])

    def accurate(call: Callable[[], Any]) -> bool:
        return bool(np.all(np.linalg.norm(np.asarray(call()) - exact, axis=1) <= allowed))

    return accurate


def compare(report: Report, kind: str, table: problems.Table, dtype: str) -> list[str]:
    accurate = is_near(peers.with_skglm(kind, peers.laid_out(table, "float64"), 1e-9))
    sides = contenders(kind, table, dtype)
    compiling = timing.race({OURS: functools.partial(sides[OURS][0], 0.1)}, 1)[OURS].compiling
    calls: dict[str, Callable[[], Any]] = {}
    for name, set_ups in sides.items():
        tried = (functools.partial(side, tol) for side in set_ups for tol in TOLERANCES)
        if call := next(filter(accurate, tried), None):
            calls[name] = call
    if OURS not in calls:
        raise RuntimeError(f"jaxprox and skglm end at different points of the {kind} problem.")
    timings = timing.race(calls, report.setting("repeats", 2, 4))
    best = min(timings.keys() - {OURS, JITTED}, key=lambda name: timings[name].seconds)
    names = OURS, JITTED, "skglm", "celer", "scikit-learn"
    return [
        *(f"{1e3 * timings[name].seconds:.1f}" if name in timings else "" for name in names),
        f"{timings[best].seconds / timings[OURS].seconds:.2f}",
        *timings[OURS]._replace(compiling=compiling).cells(),
    ]


def run(report: Report) -> None:
    shapes = report.setting("shapes", [(200, 1000)], [(2000, 1000), (500, 20_000)])
    m, n, entries = report.setting("sparse", (2000, 20_000, 200_000), (20_000, 200_000, 2_000_000))
    draw = functools.partial(problems.draw, report.seed)
    kinds: list[tuple[str, str, dict[str, Any]]] = [
        ("lasso", "lasso", {}),
        ("MCP", "MCP", {}),
        ("lasso path", "lasso", {"stages": 50}),
        ("logistic lasso", "logistic", {"classes": True}),
        ("group lasso", "groups", {"group": problems.GROUP}),
    ]
    cases = {
        f"{label}, {shape[0]:,} x {shape[1]:,}": (kind, functools.partial(draw, *shape, **options))
        for label, kind, options in kinds
        for shape in shapes
    }
    cases[f"sparse lasso, {m:,} x {n:,}"] = "lasso", functools.partial(draw, m, n, entries=entries)
    header = (
        "work",
        OURS,
        JITTED,
        "skglm",
        "celer",
        "scikit-learn",
        "best peer / ours",
        *timing.COSTS,
    )
    rows = [
        [label, *compare(report, kind, table(), "float32")]
        for label, (kind, table) in cases.items()
    ]
    report.table("Milliseconds in float32", header, rows)
