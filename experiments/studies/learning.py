"""Learns ROWL's weights and delta with optax, through the solver. The rivals learn the same way."""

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

M, N, K, SNR = 40, 20, 4, 10

# Each maps positive numbers, which start at the given values, to a penalty.
MODELS: dict[str, tuple[Callable[[jax.Array], jp.Penalty], list[float]]] = {
    "eROWL": (lambda p: jp.relax(jp.ROWL((1 + p[N]) * jnp.cumsum(p[:N])), p[N]), [0.01] * N + [3]),
    "lasso": (lambda p: jp.L1(p[0]), [0.1]),
    "MCP": (lambda p: jp.MCP(p[0], p[1]), [0.1, 4]),
}


def mismatch(name: str, logs: jax.Array, key: jax.Array) -> jax.Array:
    A, y, x = jp.sparse_problem(key, M, N, K, SNR)
    loss = jp.LeastSquares(A / M**0.5, y / M**0.5)
    return jp.system_mismatch(jp.minimize(loss, MODELS[name][0](jnp.exp(logs)), tol=1e-4).x, x)


@functools.partial(jax.jit, static_argnums=0)
def error_and_gradient(name: str, logs: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """On a batch of problems. Testing uses it too, which saves a second large program."""
    each = jax.vmap(functools.partial(mismatch, name), (None, 0))
    return jax.value_and_grad(lambda logs: each(logs, keys).mean())(logs)


def train(name: str, logs: Any, steps: int, batch: int, key: jax.Array) -> tuple[Any, np.ndarray]:
    adam = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(0.01), adam)
    state, update, history = optimiser.init(logs), jax.jit(optimiser.update), []
    for step_key in jax.random.split(key, steps):
        value, gradient = error_and_gradient(name, logs, jax.random.split(step_key, batch))
        updates, state = update(gradient, state)
        logs = optax.apply_updates(logs, updates)
        history.append(value)
    return logs, np.array(history)


def run(report: Report) -> None:
    steps, batch = report.setting("steps", 40, 600), report.setting("batch", 8, 32)
    n = report.setting("test trials", 96, 9984)
    tests = jax.vmap(jax.random.fold_in, (None, 0))(report.key, np.arange(n)).reshape(-1, batch)
    figure, (left, right) = plots.panels(1, 2, 4.2, 3.2)
    rows = []
    for name in report.setting("models", ["eROWL"], list(MODELS)):
        start = jnp.log(jnp.array(MODELS[name][1]))
        logs, history = train(name, start, steps, batch, jax.random.key(report.seed + 1))
        errors = [[error_and_gradient(name, p, keys)[0] for p in (start, logs)] for keys in tests]
        before, after = plots.decibels(np.mean(errors, 0))
        learned = report.numbers[name] = np.exp(np.asarray(logs))
        rows.append([name, len(learned), f"{before:.2f}", f"{after:.2f}"])
        left.plot(
            np.arange(0, steps, 10), plots.decibels(history.reshape(-1, 10).mean(1)), label=name
        )
        if name == "eROWL":
            right.step(
                np.arange(N) + 1, 0.01 * np.arange(1, N + 1), "0.6", where="mid", label="start"
            )
            right.step(np.arange(N) + 1, np.cumsum(learned[:N]), "C3", where="mid", label="learned")
            right.set(
                title=f"delta = {learned[N]:.2g}",
                xlabel="rank",
                ylabel="weight / (1 + delta)",
                xticks=[1, 4, 10, 20],
            )
    left.set(xlabel="step", ylabel="training mismatch (dB)")
    left.legend(loc="upper center", ncols=3, fontsize=8)
    left.margins(y=0.2)
    right.legend()
    report.save(figure)
    report.table(
        "Mismatch on fresh problems, in dB", ["model", "parameters", "before", "after"], rows
    )
