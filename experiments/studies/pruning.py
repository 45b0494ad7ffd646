"""Prunes a small network for scikit-learn's digits to one budget of weights across its layers."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxprox as jp
from experiments import plots
from experiments.report import Report

SIZES, TRAINING, BATCH = (64, 64, 10), 1200, 128
WEIGHTS = SIZES[0] * SIZES[1] + SIZES[1] * SIZES[2]


def falling(k: jax.Array, done: jax.Array) -> jax.Array:
    """The cubic schedule of Zhu and Gupta (2017)."""
    return jnp.round(k + (WEIGHTS - k) * (1 - done) ** 3)


METHODS = (
    "hard, from the start",
    "hard, at the end",
    "hard, falling budget",
    "relaxed, falling delta",
)


def hard(method: int, k: jax.Array, done: jax.Array) -> jp.Penalty:
    """`done` is the share of the pruning phase that is over. The schedules share a program."""
    return jp.TopK(jnp.stack([k, jnp.where(done < 1, WEIGHTS, k), falling(k, done)])[method])


def relaxed(method: int, k: jax.Array, done: jax.Array) -> jp.Penalty:
    return jp.relax(jp.TopK(k), jnp.where(done < 1, 1000 * 0.01**done, 1e-3))


def logits(params: Any, pixels: jax.Array) -> jax.Array:
    (first, second), (inner, outer) = params["weights"], params["biases"]
    return jax.nn.relu(pixels @ first + inner) @ second + outer


@functools.partial(jax.jit, static_argnums=(0, 1))
def accuracy(
    cut: Callable[..., jp.Penalty], steps: int, data: Any, method: int, k: jax.Array, key: jax.Array
) -> jax.Array:
    """On the held-out digits. The last fifth of the steps train what is left."""
    keys = jax.random.split(key, 4)
    order = jax.random.permutation(keys[0], len(data[0]))
    pixels, labels = (a[order] for a in data)
    shapes = itertools.pairwise(SIZES)
    params = {
        "weights": [jax.nn.initializers.he_normal()(keys[i + 1], s) for i, s in enumerate(shapes)],
        "biases": [jnp.zeros(n) for n in SIZES[1:]],
    }

    def penalties(count: jax.Array) -> Any:
        done = jnp.minimum(count / (0.8 * steps), 1)
        return {"weights": jp.Flat(cut(method, k, done)), "biases": None}

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        out = logits(params, pixels[rows])
        return optax.softmax_cross_entropy_with_integer_labels(out, labels[rows]).mean()

    # At a rate of 1, the relaxation acts with the delta that it was given.
    optimiser = optax.chain(optax.adam(0.01), jp.optax.proximal(penalties, 1.0))

    def advance(carry: Any, rows: jax.Array) -> tuple[Any, None]:
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(keys[3], (steps, BATCH), 0, TRAINING)
    params = jax.lax.scan(advance, (params, optimiser.init(params)), batches)[0][0]
    params["weights"] = jp.Flat(jp.TopK(k)).prox(params["weights"])
    return 100 * (logits(params, pixels[TRAINING:]).argmax(1) == labels[TRAINING:]).mean()


def run(report: Report) -> None:
    pixels, labels = load_digits(return_X_y=True)
    data = jnp.asarray(pixels / 16, jnp.float32), jnp.asarray(labels, jnp.int32)
    steps, seeds = report.setting("steps", 200, 2000), report.setting("seeds", 2, 10)
    budgets = np.array(report.setting("budgets", (100, WEIGHTS), (50, 100, 200, 400, 800, WEIGHTS)))
    figure, (ax,) = plots.panels(1, 1, 5.2, 3.4)
    rows = []
    for i, (name, colour) in enumerate(zip(METHODS, ("C9", "0.5", "C0", "C3"), strict=True)):
        one = functools.partial(accuracy, hard if "hard" in name else relaxed, steps, data, i)
        found = np.array(
            [[one(k, key) for key in jax.random.split(report.key, seeds)] for k in budgets]
        )
        mean, stderr = found.mean(1), found.std(1, ddof=1) / seeds**0.5
        rows.append([name, *(f"{m:.1f} ± {e:.1f}" for m, e in zip(mean, stderr, strict=True))])
        ax.errorbar(budgets, mean, stderr, color=colour, marker=".", label=name)
    ax.set(xscale="log", xlabel="weights kept", ylabel="held-out accuracy (%)")
    ax.legend(fontsize=8)
    report.save(figure)
    header = ["weights kept", *(f"{k:.0f}" for k in budgets)]
    report.table("Held-out accuracy in %, with its standard error", header, rows)
