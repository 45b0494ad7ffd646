"""Basis pursuit: how many fewer rows recover a signal if a relaxed penalty takes the place of L1.

Neither is told the number of nonzeros. The relaxation of L0 follows one path on every problem, from
a scale at which it is nearly L1, and its last stage counts.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report

N, K, SUCCESS = 100, 10, 1e-2
SCALES = np.array([100.0, 4.0, 2.0, 1.0, 0.5])
"""The penalty is flat beyond these magnitudes."""
CASES = {
    "Gaussian, no noise": (False, 0.0),
    "Gaussian, 30 dB": (False, 10**-1.5),
    "equal, no noise": (True, 0.0),
}
METHODS = "L1", "relaxed L0"


def trial(rows: np.ndarray, key: jax.Array) -> jax.Array:
    """Success and convergence, by case, number of rows and method."""
    matrix_key, signal_key, noise_key = jax.random.split(key, 3)
    whole = jax.random.normal(matrix_key, (rows.max(), N))
    gaussian = jnp.zeros(N).at[:K].set(jax.random.normal(signal_key, (K,)))

    def solve(item: tuple[jax.Array, ...]) -> jax.Array:
        m, equal, share = item
        measured = jnp.float32(jnp.arange(len(whole)) < m)
        A, x = measured[:, None] * whole, jnp.where(equal, jnp.sign(gaussian), gaussian)
        noise = measured * jax.random.normal(noise_key, measured.shape)
        radius = share * jnp.linalg.norm(A @ x)
        bound = jp.Shifted(jp.Ball(radius), A @ x + radius * noise / jnp.linalg.norm(noise))
        options: dict[str, Any] = {"x0": jnp.zeros(N), "transform": lambda x: (x, A @ x)}

        def relaxed(scale: jax.Array) -> tuple[jp.Penalty, jp.Penalty]:
            """Its slope at zero is 1, as that of L1 is."""
            return 2 / scale * jp.relax(jp.L0(scale**2 / 2), 1.0), bound

        convex = jp.minimize(None, (jp.L1(1.0), bound), **options)
        stages = jp.path(None, relaxed, SCALES, **options)
        success = jp.system_mismatch(jnp.stack([convex.x, stages.x[-1]]), x) < SUCCESS
        return jnp.stack([success, jnp.stack([convex.converged, stages.converged[-1]])])

    equal, shares = (np.repeat(a, len(rows)) for a in zip(*CASES.values(), strict=True))
    out = jax.lax.map(solve, (np.tile(rows, len(CASES)), equal, np.float32(shares)))
    return jnp.moveaxis(out.reshape(len(CASES), len(rows), 2, 2), 2, 0)


def rows_for(level: float, rows: np.ndarray, success: np.ndarray) -> str:
    """Where the curve last rises through that level."""
    below = np.flatnonzero(success < level)
    if not len(below) or below[-1] == len(rows) - 1:
        return ""
    pair = slice(below[-1], below[-1] + 2)
    return f"{np.interp(level, success[pair], rows[pair]):.0f}"


def run(report: Report) -> None:
    rows = report.setting("rows", np.arange(16, 65, 12), np.arange(16, 65, 4))
    result = report.trials(functools.partial(trial, rows), report.setting("trials", 6, 100), 1)
    success, converged = result.mean
    report.numbers |= {"success": success, "converged": converged}
    figure, axes = plots.panels(1, len(CASES), 3.3, 2.8)
    table = []
    for ax, case, curves, shares in zip(axes, CASES, success, converged, strict=True):
        for name, curve, colour in zip(METHODS, curves.T, ["C2", "C3"], strict=True):
            ax.plot(rows, 100 * curve, ".-", color=colour, label=name)
        ax.set(title=case, xlabel="rows", ylabel="success (%)")
        needed = (rows_for(level, rows, curve) for level in (0.5, 0.9) for curve in curves.T)
        table.append([case, *needed, *(f"{share:.1%}" for share in shares.mean(0))])
    axes[0].legend()
    report.save(figure)
    header = [f"{name}, {what}" for what in ("50%", "90%", "converged") for name in METHODS]
    report.table("Rows needed for a rate of success", ["nonzeros", *header], table)
