"""A head phantom from a few radial lines of its spectrum: total variation, hard and relaxed."""

import functools

import numpy as np
from matplotlib.figure import Figure

import jaxprox as jp
from experiments import images, plots
from experiments.report import Report
from experiments.studies import imaging

NAMES = {"convex": "total variation", "hard": "hard", "relaxed": "relaxed"}
SHOWN, SCARCE = 12, 10


def measured(image: np.ndarray, lines: int, seed: int) -> jp.LeastSquares:
    """Each sample of the orthonormal spectrum has noise of 0.01."""
    A = functools.partial(images.filtered, images.radial_lines(len(image), lines))
    noise = np.random.default_rng(seed).normal(size=image.shape).astype(np.float32)
    return jp.LeastSquares(A, A(image + 0.01 * noise))


def run(report: Report) -> None:
    image = images.phantom(report.setting("side", 128))
    counts = report.setting("lines", (SCARCE, SHOWN), (8, SCARCE, SHOWN, 14, 16, 22, 30))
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
    report.save(_operators_and_errors(image, found[SCARCE]), "continuity")


def _operators_and_errors(image: np.ndarray, found: dict[str, imaging.Best]) -> Figure:
    """For a newcomer: a sketch of each operator, above what it recovers."""
    v = np.linspace(0, 3, 601)
    sketches = {
        "convex": ("Soft (the lasso): continuous,\nbut shrinks large values", jp.soft(v, 0.75)),
        "hard": ("Hard: keeps large values,\nbut jumps", plots.broken(jp.hard(v, 1.5))),
        "relaxed": ("Relaxed: keeps large values,\nand is continuous", jp.firm(v, 0.75, 1.5)),
    }
    figure = Figure((9, 4.9), layout="constrained")
    columns = figure.subplots(2, 3, height_ratios=[1, 2.3]).T
    for (top, bottom), (name, (title, shrunk)) in zip(columns, sketches.items(), strict=True):
        top.plot(v, v, ":", color="0.6")
        top.plot(v, shrunk, color=imaging.COLOURS[name], lw=2.5)
        top.set(title=title, xlabel="input", ylabel="output", xticks=[], yticks=[])
        top.spines[["top", "right"]].set_visible(False)
        best = found[name]
        error = np.linalg.norm(best.x - image) / np.linalg.norm(image)
        ending = "converges" if best.converged else "does not converge"
        imaging.show(bottom, best.x, f"error {error:.0%}, {ending}", white=0.5)
    return figure
