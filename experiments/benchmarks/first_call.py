"""What the README's examples and `minimize` cost the first time that they are called."""

import contextlib
import functools
import io
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from experiments import manual
from experiments.benchmarks import problems, timing
from experiments.report import Report


def run(report: Report) -> None:
    examples = zip(("recover", "sweep"), manual.examples(manual.ROOT / "README.md"), strict=True)
    rows = []
    for name, example in examples:
        first, second = (_seconds(example) for _ in range(2))
        rows.append([name, *(f"{seconds:.1f}" for seconds in (first, second, first - second))])
    report.table(
        "The README's examples, in seconds",
        ["example", "first run", "second run", "compiling"],
        rows,
    )

    rows = []
    for m, n in report.setting("shapes", [(100, 50)], [(100, 50), (2000, 1000)]):
        A, y, alphas = problems.draw(report.seed, m, n)
        call = functools.partial(jp.minimize, jp.LeastSquares(A, y), jp.L1(m * alphas[0]))
        rows.append([f"{m:,} x {n:,}", f"{timing.race({'': call}, 1)[''].compiling:.1f}"])
    report.table("The first lasso by minimize, outside jit", ["size", "compiling (s)"], rows)

    loss, w = jp.LeastSquares(*problems.draw(report.seed, 100, 50)[:2]), np.linspace(0, 1, 50)

    def iterate(loss: jp.LeastSquares, tol: float | None) -> jp.Solution:
        return jp.forward_backward(loss, lambda x: jp.soft(x, 0.1), 0 * w, 1e-3, tol=tol)

    calls: dict[str, Callable[[jp.LeastSquares], Any]] = {
        "erowl": lambda loss: jp.erowl(loss.A, w, 1.0),
        "forward_backward with tol=0": lambda loss: iterate(loss, 0),
        "forward_backward": lambda loss: iterate(loss, None),
        "minimize": lambda loss: jp.minimize(loss, jp.L1(1.0)),
        "recover": lambda loss: jp.recover(loss.A, loss.y, 5),
    }
    rows = [[name, *_operations(call, loss)] for name, call in calls.items()]
    report.table("Lowered operations at 100 x 50", ["call", "x alone", "every field"], rows)


def _seconds(example: str) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        exec(example, {})
    return time.perf_counter() - start


def _operations(call: Callable[[jp.LeastSquares], Any], loss: jp.LeastSquares) -> list[str]:
    parts = (lambda loss: getattr(out := call(loss), "x", out), call)
    return [f"{jax.jit(f).lower(loss).as_text().count('stablehlo.'):,}" for f in parts]
