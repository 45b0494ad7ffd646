"""Time and memory at ten times the size, and on the inputs that make pooling work hardest."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxprox as jp
from experiments.benchmarks import kernels, mcp, sweep, timing
from experiments.benchmarks import problems as tables
from experiments.report import Report

Job = Callable[[], Any]


def operator(name: str, entries: str, key: jax.Array, rows: int, n: int) -> Job:
    x = jax.random.normal(key, (rows, n))
    x = {"Gaussian": x, "all equal": 0 * x + 3, "one block": 3 + x / 100}[entries]
    penalty = jp.TopK(n // 10) if name == "relaxed TopK" else jp.ROWL(jnp.linspace(0, 2, n))
    return functools.partial(kernels.prox, penalty, x)


def trials(key: jax.Array, count: int) -> Job:
    return lambda: jp.monte_carlo(key, sweep.ours, count, progress=False).mean


def problems(key: jax.Array, count: int) -> Job:
    A, y, _ = jax.vmap(sweep.draw)(jax.random.split(key, count))
    return functools.partial(mcp.solve_all, A, y, 1e-4)


def lasso(seed: int, shape: str, size: int) -> Job:
    """From a loss that is built already. A has about that many entries."""
    m, n = {
        "tall": (size // 500, 500),
        "wide": (500, size // 500),
        "sparse": (size // 100, size // 10),
    }[shape]
    A, y, alphas = tables.draw(seed, m, n, entries=size * (shape == "sparse"))
    loss = jp.LeastSquares(A, y, intercept=True)
    return lambda: jp.minimize(loss, jp.L1(m * alphas[0]))


def megabytes(job: Job, measured: timing.Timing) -> float:
    """XLA's own count where there is one, since a small job reuses pages that are resident."""
    if not isinstance(job, functools.partial):
        return measured.megabytes
    memory = job.func.lower(*job.args).compile().memory_analysis()  # type: ignore[attr-defined]
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def run(report: Report) -> None:
    key, size = report.key, report.setting("entries", 10**4, 10**6)
    jobs: dict[str, tuple[Callable[[int], Job], int]] = {}
    for name in "relaxed TopK", "erowl":
        for entries in report.setting(
            "inputs", ["one block"], ["Gaussian", "all equal", "one block"]
        ):
            jobs[f"{name}, one vector, {entries}"] = (
                functools.partial(operator, name, entries, key, 1),
                size,
            )
        jobs[f"{name}, rows of 50"] = (
            functools.partial(operator, name, "Gaussian", key, n=50),
            size // 50,
        )
    jobs["the sweep, trials"] = functools.partial(trials, key), size // 1000
    jobs["MCP, problems"] = functools.partial(problems, key), size // 1000
    for shape in "tall", "wide", "sparse":
        build = functools.partial(lasso, report.seed, shape)
        jobs[f"a {shape} lasso, entries of A"] = (
            build,
            max(size, 10**5) * (1 if shape == "sparse" else 4),
        )

    rows = []
    for name, (job, n) in jobs.items():
        calls = {"small": job(n), "large": job(10 * n)}
        small, large = timings = timing.race(calls, 5).values()
        memory = (f"{mb:.1f}" for mb in map(megabytes, calls.values(), timings))
        cells = f"{1e3 * small.seconds:.0f}", f"{large.seconds / small.seconds:.1f}"
        rows.append([name, f"{n:,}", *cells, *memory])
    report.table("Growth", ["job", "size", "ms", "time at 10x / time", "MB", "MB at 10x"], rows)
