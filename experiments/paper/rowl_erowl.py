"""Figures 10 and 11: ROWL against eROWL on random 8 x 2 problems (section 5.2.2)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report

OPERATORS = "soft", "firm", "ROWL", "eROWL", "least squares"
SIGNALS = {"fixed": "x = [0, 1]", "random": "x = [0, Gaussian]"}


def trial(steps: int, snrs: np.ndarray, weights: np.ndarray, key: jax.Array) -> jax.Array:
    """The mismatch by signal, lane and operator. A lane has its SNR, and a weight per operator."""
    signal_key, key = jax.random.split(key)
    truths = jnp.array([[0, 1], [0, jax.random.normal(signal_key)]])

    def mismatches(x: jax.Array, snr: Any, w: Any) -> jax.Array:
        A, y, _ = jp.gaussian_problem(key, x, 8, snr)
        loss = jp.LeastSquares(A, y)
        rho, kappa = loss.strong_convexity, loss.smoothness
        delta = jp.rules.delta(rho, kappa)
        step, upper = jp.rules.step(rho, kappa, delta), jp.rules.firm_upper(w[1], rho, kappa)
        solve = functools.partial(jp.forward_backward, loss, max_steps=steps, tol=0)
        solutions = [
            solve(lambda v: jp.soft(v, w[0]), 0 * x, 1 / kappa),
            solve(lambda v: jp.firm(v, w[1], upper), 0 * x, jp.rules.firm_step(rho, kappa)),
            solve(lambda v: jp.rowl(v, [0, w[2]]), 0 * x, step),
            solve(lambda v: jp.erowl(v, [0, (1 + delta) * w[3]], delta), 0 * x, step),
        ]
        estimates = jnp.stack([*(s.x for s in solutions), jnp.linalg.lstsq(A, y)[0]])
        return jp.system_mismatch(estimates, x)

    return jax.vmap(jax.vmap(mismatches, (None, 0, 0)), (0, None, 0))(truths, snrs, weights)


def run(report: Report) -> None:
    n, steps = report.setting("trials", 2000, 500_000), report.setting("steps", 150)
    grid = report.setting("weights", np.geomspace(1e-4, 10, 21, dtype=np.float32))
    snrs = report.setting("SNRs", np.arange(0, 45, 5, dtype=np.float32))
    every = np.broadcast_to(grid[:, None], (2, len(grid), 4))
    by_weight = report.trials(functools.partial(trial, steps, 20 + 0 * grid, every), n, keep=True)
    tuned = grid[by_weight.mean[..., :4].argmin(1)]
    by_snr = report.trials(
        functools.partial(trial, steps, snrs, np.repeat(tuned[:, None], len(snrs), 1)), n, keep=True
    )
    report.numbers |= {"by weight": by_weight.mean, "by SNR": by_snr.mean, "tuned": tuned}
    medians = [np.nanmedian(result.values, 0) for result in (by_snr, by_weight)]
    report.numbers |= {"median by SNR": medians[0], "median by weight": medians[1]}
    report.numbers["largest relative standard error"] = max(
        (result.stderr / result.mean).max() for result in (by_weight, by_snr)
    )

    for i, (name, signal) in enumerate(SIGNALS.items()):
        figure, (left, right) = plots.panels(1, 2, 4.4, 3.4)
        rows = []
        for j, operator in enumerate(OPERATORS):
            colour = plots.COLOURS[operator]
            cells: list[list[float]] = []
            for statistics, style in ((by_snr.mean, by_weight.mean), ".-"), (medians, ":"):
                at_snr, at_weight = (plots.decibels(s[i, :, j]) for s in statistics)
                left.plot(snrs, at_snr, style, color=colour, label=None if cells else operator)
                right.semilogx(grid, at_weight, style, color=colour)
                cells.append([*at_snr[[0, 4, 8]], at_weight[-1]])
            pairs = (f"{mean:.1f} ({median:.1f})" for mean, median in zip(*cells, strict=True))
            rows.append([operator, f"{tuned[i, j]:.2g}" if j < 4 else "", *pairs])
        left.set(title=f"{signal}, tuned at 20 dB", xlabel="SNR (dB)", ylabel="mismatch (dB)")
        right.set(title="SNR 20 dB; medians are dotted", xlabel="second weight, or threshold")
        left.legend()
        report.save(figure, f"rowl_erowl_{name}")
        header = "operator", "tuned weight", "SNR 0", "SNR 20", "SNR 40", "SNR 20, weight 10"
        report.table(f"Mean (median) mismatch in dB for {signal}", header, rows)
