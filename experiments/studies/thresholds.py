"""Chooses a threshold by Stein's estimate, with no ground truth."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxprox as jp
from experiments import plots
from experiments.report import Report

WIDTH, SIZE = 4, 3.5
"""Each row of the signal has one nonzero of about this size. The noise has a deviation of 1."""

OPERATORS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "hard": lambda t, y: jp.hard(y, t),
    "firm": lambda t, y: jp.firm(y, t / 1.5, 1.5 * t),
    "ROWL": lambda t, y: jp.rowl(y, t * jnp.array([0.0, 1, 1, 1])),
    "eROWL": lambda t, y: jp.erowl(y, 2 * t * jnp.array([0.0, 1, 1, 1]), 1.0),
}


def risks(name: str, key: jax.Array, x: jax.Array, y: jax.Array, t: jax.Array) -> jax.Array:
    """Stein's estimate and the true error, for each entry."""
    estimator = functools.partial(OPERATORS[name], t)
    return jnp.stack([jp.sure(key, estimator, y, 1.0), ((estimator(y) - x) ** 2).sum()]) / y.size


@functools.partial(jax.jit, static_argnums=0)
def descend(name: str, key: jax.Array, y: jax.Array) -> jax.Array:
    """The threshold after 100 steps of Adam from 1."""
    adam = optax.adam(optax.cosine_decay_schedule(0.1, 100))

    def advance(carry: Any, key: jax.Array) -> tuple[Any, None]:
        def estimate(log: jax.Array) -> jax.Array:
            return jp.sure(key, functools.partial(OPERATORS[name], jnp.exp(log)), y, 1.0)

        updates, state = adam.update(jax.grad(estimate)(carry[0]), carry[1])
        return (carry[0] + updates, state), None

    start = jnp.zeros(())
    return jnp.exp(
        jax.lax.scan(advance, (start, adam.init(start)), jax.random.split(key, 100))[0][0]
    )


def run(report: Report) -> None:
    count, keys = report.setting("rows", 2000, 20_000), jax.random.split(report.key, 4)
    places = jax.nn.one_hot(jax.random.randint(keys[0], (count,), 0, WIDTH), WIDTH)
    x = places * (SIZE + jax.random.normal(keys[1], (count, 1)))
    y, grid = x + jax.random.normal(keys[2], x.shape), np.linspace(0, 4, 41, dtype=np.float32)
    figure, axes = plots.panels(1, 4, 2.6, 2.8)
    rows = []
    for ax, name in zip(axes, OPERATORS, strict=True):
        at = jax.jit(functools.partial(risks, name, keys[3], x, y))
        estimate, true = np.array([at(t) for t in grid]).T
        by_descent = "-" if name in ("hard", "ROWL") else f"{at(descend(name, keys[3], y))[1]:.3f}"
        gap = np.abs(estimate - true).max()
        rows.append(
            [name, f"{gap:.3f}", f"{true.min():.3f}", f"{true[estimate.argmin()]:.3f}", by_descent]
        )
        ax.plot(grid, true, "0.3", label="true error")
        ax.plot(grid, estimate, "--", color=plots.COLOURS[name], label="sure")
        ax.set(title=name, xlabel="threshold", ylim=(0, 1.6))
        ax.legend(fontsize=8, loc="upper center")
    axes[0].set(ylabel="squared error for each entry")
    report.save(figure)
    header = ["operator", "largest gap", "best threshold", "least sure", "descent on sure"]
    report.table("The true squared error for each entry", header, rows)
