"""A Monte-Carlo sweep of 32 soft thresholds on 100 x 50 problems, their generation included."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments.benchmarks import timing
from experiments.report import Report

with warnings.catch_warnings(action="ignore"):  # jaxopt announces that it is not maintained.
    import jaxopt

STEPS = 200
THRESHOLDS = np.geomspace(1e-3, 0.3, 32, dtype=np.float32)


def draw(key: jax.Array) -> jp.Problem:
    return jp.sparse_problem(key, m=100, n=50, k=5, snr_db=20, background=0.01)


def ours(key: jax.Array) -> jax.Array:
    A, y, x = draw(key)
    loss = jp.LeastSquares(A, y)

    def mismatch(t: jax.Array) -> jax.Array:
        step = 1 / loss.smoothness
        fit = jp.forward_backward(
            loss, lambda v: jp.soft(v, t), 0 * x, step, max_steps=STEPS, tol=0
        )
        return jp.system_mismatch(fit.x, x)

    return jax.vmap(mismatch)(jnp.array(THRESHOLDS))


def with_jaxopt(key: jax.Array) -> jax.Array:
    A, y, x = draw(key)
    gram, correlation = A.T @ A, y @ A
    kappa = jnp.linalg.svdvals(gram)[0]

    def mismatch(t: jax.Array) -> jax.Array:
        solver = jaxopt.ProximalGradient(
            fun=lambda v: (0.0, v @ gram - correlation),  # A fixed step never reads the value.
            value_and_grad=True,
            prox=jaxopt.prox.prox_lasso,
            stepsize=lambda _: 1 / kappa,
            maxiter=STEPS,
            tol=0,
            acceleration=False,
        )
        return jp.system_mismatch(solver.run(0 * x, t * kappa).params, x)

    return jax.vmap(mismatch)(jnp.array(THRESHOLDS))


def with_numpy(problems: Any) -> np.ndarray:
    A, y, x = map(np.asarray, problems)
    gram, t = A.mT @ A, np.repeat(THRESHOLDS[:, None], 50, 1)
    step = 1 / np.linalg.eigvalsh(gram)[:, -1:, None]
    W, c = np.eye(50, dtype=np.float32) - step * gram, step * (y[:, None] @ A)
    v, half = np.zeros((2, len(A), *t.shape), np.float32)
    low, c = -t, np.repeat(c, len(t), 1)
    for _ in range(STEPS):
        np.add(np.matmul(v, W, out=half), c, out=half)
        np.subtract(half, np.minimum(np.maximum(half, low, out=v), t, out=v), out=v)
    return ((v - x[:, None]) ** 2).sum(-1) / (x**2).sum(-1, keepdims=True)


def in_chunks(key: jax.Array, n: int, size: int, trial: Any, finish: Any) -> Callable[[], Any]:
    chunk = jax.jit(jax.vmap(lambda i: trial(jax.random.fold_in(key, i))))
    return lambda: np.mean([finish(chunk(i)) for i in np.arange(n).reshape(-1, size)], (0, 1))


def run(report: Report) -> None:
    n, sizes = (
        report.setting("trials", 128, 1024),
        report.setting("peers' chunks", [16], [16, 64, 256]),
    )
    contenders = {"jaxprox": lambda: jp.monte_carlo(report.key, ours, n, progress=False).mean}
    for size in sizes:
        contenders[f"jaxopt, Gram matrix, vmap of {size}"] = in_chunks(
            report.key, n, size, with_jaxopt, np.asarray
        )
        contenders[f"NumPy, batches of {size}"] = in_chunks(report.key, n, size, draw, with_numpy)
    contenders["jaxopt inside jp.monte_carlo"] = lambda: (
        jp.monte_carlo(report.key, with_jaxopt, n, progress=False).mean
    )
    square = jnp.ones((1500, 1500))
    contenders["peak"] = functools.partial(jax.jit(jnp.matmul), square, square)

    timings = timing.race(contenders, report.setting("repeats", 2, 8))
    peak = 2 * len(square) ** 3 / timings.pop("peak").seconds
    timing.require_agreement(timings, 1e-4)
    units, base = n * len(THRESHOLDS) * STEPS, timings["jaxprox"].seconds
    rows = [
        [
            name,
            f"{1e9 * t.seconds / units:.0f}",
            f"{t.seconds / base:.1f}",
            f"{2 * 50**2 * units / t.seconds / peak:.0%}",
            *t.cells(),
        ]
        for name, t in timings.items()
    ]
    header = "contender", "ns", "ratio", "of peak", *timing.COSTS
    report.table(
        f"Time per trial, threshold and step (peak: {peak / 1e9:.0f} GFLOPS)", header, rows
    )
