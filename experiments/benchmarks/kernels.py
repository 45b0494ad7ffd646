"""Relaxed operators on a million entries, against a compiled pooling loop and pyproximal."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyproximal

import jaxprox as jp
from experiments.benchmarks import pooling_loop, timing
from experiments.report import Report

DELTA = 1.0
prox = jax.jit(lambda penalty, x: jp.relax(penalty, DELTA).prox(x))


def with_pyproximal(x: np.ndarray, k: int) -> np.ndarray:
    operator = pyproximal.QuadraticEnvelopeCardIndicator(k)
    return np.array([operator.prox(row, 1 / (1 + DELTA)) for row in x])


def run(report: Report) -> None:
    shapes = report.setting("shapes", [(2000, 50)], [(20_000, 50), (1000, 1000), (1, 10**6)])
    repeats, rows = report.setting("repeats", 3, 25), []
    for name in "TopK", "TrimmedL1", "erowl":
        for shape in shapes:
            x, n = (
                np.random.default_rng(report.seed).normal(size=shape).astype(np.float32),
                shape[1],
            )
            k, beyond = n // 10, np.arange(n) >= n // 10
            penalty, weights = {
                "TopK": (jp.TopK(k), 1e9 * beyond),
                "TrimmedL1": (jp.TrimmedL1(k, 1.0), 1.0 * beyond),
                "erowl": (jp.ROWL(jnp.linspace(0, 2, n)), np.linspace(0, 2, n)),
            }[name]
            contenders: dict[str, Callable[[], Any]] = {
                "jaxprox": functools.partial(prox, penalty, jnp.asarray(x)),
                "loop": functools.partial(pooling_loop.erowl, x, weights, DELTA),
            }
            if name == "TopK" and n <= 1000:
                contenders["pyproximal"] = functools.partial(with_pyproximal, x, k)
            timings = timing.race(contenders, repeats)
            timing.require_agreement(timings, 1e-4)
            ours = timings["jaxprox"]
            ratios = [
                f"{timings[p].seconds / ours.seconds:.2f}" if p in timings else ""
                for p in ("loop", "pyproximal")
            ]
            rows.append(
                [
                    name,
                    "{:,} x {:,}".format(*shape),
                    f"{1e3 * ours.seconds:.1f}",
                    *ratios,
                    *ours.cells(),
                    f"{timings['loop'].megabytes:.0f}",
                ]
            )
    header = (
        "operator",
        "shape",
        "ms",
        "loop / ours",
        "pyproximal / ours",
        *timing.COSTS,
        "loop's peak (MB)",
    )
    report.table("Relaxed operators", header, rows)
