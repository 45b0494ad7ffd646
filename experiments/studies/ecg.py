"""Compressed sensing of PyWavelets' ECG. Each method is shown at its best setting."""

import numpy as np
import pywt

import jaxprox as jp
from experiments import plots
from experiments.report import Report
from experiments.studies import wavelets


def run(report: Report) -> None:
    signal = pywt.data.ecg().astype(np.float32)
    signal, n, basis = signal - signal.mean(), len(signal), wavelets.basis(len(signal), 5)
    stages, steps = report.setting("stages", 12, 30), report.setting("steps per stage", 20, 100)
    rng, draws = np.random.default_rng(report.seed), report.setting("matrices", 1, 10)
    sizes = report.setting("measurements", [256], [160, 256, 384])
    cells: dict[str, list[str]] = {method: [] for method in wavelets.PENALTIES}
    figure, axes = plots.panels(1, len(sizes))
    for m, ax in zip(sizes, axes, strict=True):
        ratios = []
        for _ in range(draws):
            rows = np.linalg.qr(rng.normal(size=(n, m)))[0].T.astype(np.float32)
            loss = jp.LeastSquares(rows @ basis, rows @ signal, smoothness=1.0)
            found = wavelets.attempts(loss, n, 200.0, stages, steps)
            ratios.append(jp.system_mismatch(np.array([a.x for a in found]) @ basis.T, signal))
        errors = plots.decibels(np.mean(ratios, 0))
        best = wavelets.compare(ax, found, errors)
        ax.set(title=f"{m} measurements")
        for method, i in best.items():
            cells[method].append(f"{errors[i]:.1f} ({found[i].setting})")
    axes[0].legend(fontsize=8)
    report.save(figure)
    header = ["method", *(f"{m} measurements" for m in sizes)]
    report.table("Mismatch in dB (best setting)", header, ([k, *v] for k, v in cells.items()))

    figure, axes = plots.panels(len(best), 1, 8, 1.3)
    for ax, (method, i) in zip(axes, best.items(), strict=True):
        ax.plot(signal, color="0.6", lw=2)
        ax.plot(basis @ found[i].x, "C3", lw=0.7)
        ax.set(ylabel=method, xticks=[], yticks=[])
    axes[0].set(title=f"The ECG (grey) from {m} measurements of its {n:,} samples")
    report.save(figure, "ecg_signals")
