"""Table 1 and Figure 8: firm shrinkage against hard and soft shrinkage (section 5.1)."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from experiments import plots
from experiments.report import Report

N, SPARSITIES, SNRS, ROWS = 50, (5, 10, 20), (10, 20), (100, 200)
OPERATORS = "hard", "firm", "soft"
STEPS = {100: 200, 200: 80}
# The paper's reduction rates in percent, by rival, SNR, number of rows and sparsity.
PAPER = np.array(
    [
        [[[41.1, 38.5, 28.7], [35.9, 32.4, 24.8]], [[36.2, 44.9, 41.5], [19.5, 24.7, 24.9]]],
        [[[29.5, 25.1, 12.1], [37.9, 35.3, 20.8]], [[25.1, 37.9, 32.3], [5.3, 32.5, 31.8]]],
    ]
)


def grid(count: int) -> np.ndarray:
    return np.geomspace(2.5e-3, 0.18, count, dtype=np.float32)


def trial(m: int, steps: int, thresholds: np.ndarray, key: jax.Array) -> jax.Array:
    """The mismatch by operator, SNR, sparsity and threshold. All of them share one matrix."""
    snr, s = (a.ravel() for a in np.meshgrid(SNRS, SPARSITIES, indexing="ij"))
    draw = functools.partial(jp.sparse_problem, key, m, N, background=0.01)
    A, ys, xs = jax.vmap(draw, out_axes=jp.Problem(None, 0, 0))(s, snr)  # type: ignore[arg-type]
    loss = jp.LeastSquares(A, ys[0])
    rho, kappa = loss.strong_convexity, loss.smoothness

    def mismatches(y: jax.Array, x: jax.Array, t: jax.Array) -> jax.Array:
        upper = jp.rules.firm_upper(t, rho, kappa)
        solve = functools.partial(
            jp.forward_backward, jp.LeastSquares(A, y), max_steps=steps, tol=0
        )
        solutions = [
            solve(lambda v: jp.hard(v, t), 0 * x, 1 / kappa),
            solve(lambda v: jp.firm(v, t, upper), 0 * x, jp.rules.firm_step(rho, kappa)),
            solve(lambda v: jp.soft(v, t), 0 * x, 1 / kappa),
        ]
        return jnp.stack([jp.system_mismatch(solution.x, x) for solution in solutions])

    ys, xs = (jnp.repeat(a, len(thresholds), 0) for a in (ys, xs))
    out = jax.vmap(mismatches, out_axes=1)(ys, xs, jnp.tile(thresholds, len(s)))
    return out.reshape(len(OPERATORS), len(SNRS), len(SPARSITIES), -1)


def curves(report: Report, n: int, thresholds: np.ndarray, longer: int = 1) -> np.ndarray:
    """Mean and median mismatch, by operator, SNR, number of rows, sparsity and threshold."""
    trials = (functools.partial(trial, m, longer * STEPS[m], thresholds) for m in ROWS)
    results = (report.trials(t, n, keep=True) for t in trials)
    return np.stack([[r.mean, np.median(r.values, 0)] for r in results], 3)


def reductions(mismatch: np.ndarray) -> np.ndarray:
    hard, firm, soft = mismatch.min(-1)
    return 100 * (1 - firm / np.stack([hard, soft]))


def run(report: Report) -> None:
    n, thresholds = report.setting("trials", 200, 20_000), report.setting("thresholds", grid(24))
    report.setting("steps by rows", STEPS)
    start = time.perf_counter()
    mismatch, median = curves(report, n, thresholds)
    ours = reductions(mismatch)
    report.numbers |= {"mismatch": mismatch, "reductions": ours, "median": median}
    report.numbers["seconds for the table"] = time.perf_counter() - start

    figure, axes = plots.panels(2, 2, 4.6, 3.3)
    rows = []
    for (i, j), ax, case in zip(np.ndindex(2, 2), axes, "abcd", strict=True):
        title = f"({case}) M = {ROWS[j]}, {SNRS[i]} dB"
        cells = zip(ours[:, i, j].ravel(), PAPER[:, i, j].ravel(), strict=True)
        rows.append([title, *(f"{a:.1f} ({b})" for a, b in cells)])
        for o, s in np.ndindex(3, 3):
            curve, colour = plots.decibels(mismatch[o, i, j, s]), plots.COLOURS[OPERATORS[o]]
            label = f"{OPERATORS[o]}, s = {SPARSITIES[s]}"
            ax.semilogx(thresholds, curve, ["-", "--", ":"][s], color=colour, label=label)
            ax.plot(thresholds[curve.argmin()], curve.min(), "spo"[s], color=colour, ms=5)
        low = plots.decibels(mismatch[:, i, j].min())
        ax.set(title=title, xlabel="threshold", ylabel="mismatch (dB)", ylim=(low - 0.5, low + 10))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    report.save(figure)
    header = [f"{rival}, s = {s}" for rival in ("hard", "soft") for s in SPARSITIES]
    report.table(
        "Firm's reduction of the mismatch in %: ours (the paper's)", ["case", *header], rows
    )
    by_median = np.moveaxis(reductions(median), 0, 2).reshape(len(rows), -1)
    rows = [[row[0], *(f"{v:.1f}" for v in by)] for row, by in zip(rows, by_median, strict=True)]
    report.table("Firm's reduction of the median mismatch in %", ["case", *header], rows)

    changes = [["ours against the paper", f"{np.abs(ours - PAPER).max():.2f}"]]
    if few := report.setting("trials of the controls", 0, 1000):
        base = reductions(curves(report, few, thresholds)[0])
        for label, options in [
            ("five times the steps", (thresholds, 5)),
            ("a grid four times as fine", (grid(4 * 23 + 1), 1)),
        ]:
            change = np.abs(reductions(curves(report, few, *options)[0]) - base).max()
            changes.append([f"{label}, on the same {few:,} trials", f"{change:.2f}"])
    best = thresholds[mismatch.argmin(-1)]
    report.numbers["best thresholds"] = best
    report.table("The largest difference in any cell", ["comparison", "points"], changes)
