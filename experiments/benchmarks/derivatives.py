"""The cost of a reverse derivative over that of the value."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import jaxprox as jp
from experiments.benchmarks import timing
from experiments.report import Report


def operators(n: int) -> dict[str, tuple[Callable[..., jax.Array], Any]]:
    """Each is a function of x and of a pytree of parameters."""
    w = jnp.linspace(0, 2, n)
    jumping = [jp.L0(1.0), jp.Lp(1.0, 0.5), jp.CappedL1(1.0, 1.0), jp.LogSum(1.0, 0.5)]
    penalties = [*jumping, jp.ROWL(w), jp.TrimmedL1(n // 10, 1.0), jp.TopK(n // 10)]
    others = [jp.L1(1.0), jp.MCP(1.0, 3.0), jp.SCAD(1.0, 3.7), jp.SLOPE(w[::-1])]
    named: dict[str, jp.Penalty] = {type(p).__name__: p for p in (*others, *penalties)}
    named |= {f"relaxed {type(p).__name__}": jp.relax(p, 1.0) for p in penalties}
    lifted = {
        f"{lift.__name__}, relaxed TopK": jp.relax(lift(jp.TopK(5)), 1.0)
        for lift in (jp.Grouped, jp.Spectral)
    }
    return {
        "soft": (jp.soft, 1.0),
        "hard": (jp.hard, 1.0),
        "firm": (lambda x, p: jp.firm(x, *p), (1.0, 2.0)),
        "rowl": (jp.rowl, w),
        "erowl": (lambda x, p: jp.erowl(x, *p), (w, 1.0)),
        **{name: (lambda x, p: p.prox(x), p) for name, p in (named | lifted).items()},
    }


def gradient(operator: Callable[..., jax.Array], argnums: tuple[int, ...]) -> Callable[..., Any]:
    return jax.jit(jax.grad(lambda x, p, cotangent: (operator(x, p) * cotangent).sum(), argnums))


def run(report: Report) -> None:
    shape = report.setting("shape", (100, 100), (1000, 1000))
    x, cotangent = jax.random.normal(report.key, (2, *shape))
    chosen, rows = operators(shape[1]), []
    for name in report.setting("operators", ["firm", "erowl"], list(chosen)):
        operator, parameters = chosen[name]
        calls: dict[str, Callable[[], Any]] = {
            "value": functools.partial(jax.jit(operator), x, parameters),
            "x": functools.partial(gradient(operator, (0,)), x, parameters, cotangent),
            "all": functools.partial(gradient(operator, (0, 1)), x, parameters, cotangent),
        }
        value, *others = timing.race(calls, report.setting("repeats", 3, 12)).values()
        ratios = (f"{t.seconds / value.seconds:.1f}" for t in others)
        rows.append([name, f"{1e3 * value.seconds:.2f}", *ratios, *others[1].cells()])
    header = "operator", "value (ms)", "in x", "in x and all parameters", *timing.COSTS
    report.table("The time of a gradient over that of the value", header, rows)

    rows = []
    for name in report.setting("relaxations", ["CappedL1"], ["Lp", "CappedL1", "LogSum"]):
        pair = (chosen[name], chosen[f"relaxed {name}"])
        calls = {str(i): functools.partial(jax.jit(f), x, p) for i, (f, p) in enumerate(pair)}
        plain, relaxed = timing.race(calls, 25).values()
        rows.append([name, f"{relaxed.seconds / plain.seconds:.1f}"])
    report.table("The relaxed prox's time over the plain one's", ["penalty", "ratio"], rows)
