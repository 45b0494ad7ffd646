"""A head phantom from a few radial lines of its spectrum: total variation, hard and relaxed."""

import functools

import numpy as np

import jaxprox as jp
from experiments import images, plots
from experiments.report import Report
from experiments.studies import imaging

NAMES = {"convex": "total variation", "hard": "hard", "relaxed": "relaxed"}
SHOWN = 12


def measured(image: np.ndarray, lines: int, seed: int) -> jp.LeastSquares:
    """Each sample of the orthonormal spectrum has noise of 0.01."""
    A = functools.partial(images.filtered, images.radial_lines(len(image), lines))
    noise = np.random.default_rng(seed).normal(size=image.shape).astype(np.float32)
    return jp.LeastSquares(A, A(image + 0.01 * noise))


def run(report: Report) -> None:
    image = images.phantom(report.setting("side", 128))
    counts = report.setting("lines", (SHOWN,), (8, 10, SHOWN, 14, 16, 22, 30))
    strengths = report.setting("strengths", (3e-3,), (3e-4, 1e-3, 3e-3, 1e-2))
    max_steps = report.setting("max_steps", 1500, 5000)
    losses = {lines: measured(image, lines, report.seed) for lines in counts}
    found = {n: imaging.compare(loss, image, strengths, max_steps) for n, loss in losses.items()}
    rows = [[NAMES[name], *(found[n][name].cell() for n in counts)] for name in NAMES]
    report.table("PSNR in dB (* did not converge)", ["lines", *map(str, counts)], rows)

    figure, axes = plots.panels(2, 3, 3.0, 3.0)
    imaging.show(axes[0], image, "the phantom")
    imaging.show(axes[1], np.fft.fftshift(images.radial_lines(len(image), SHOWN)), f"{SHOWN} lines")
    for ax, (name, best) in zip(axes[3:], found[SHOWN].items(), strict=True):
        imaging.show(ax, best.x, f"{NAMES[name]}, {best.psnr:.1f} dB")
        curve = [found[n][name].psnr for n in counts]
        axes[2].plot(counts, curve, ".-", color=imaging.COLOURS[name], label=NAMES[name])
    axes[2].set(xlabel="lines", ylabel="PSNR (dB)")
    axes[2].legend(fontsize=8, loc="lower right")
    report.save(figure)
