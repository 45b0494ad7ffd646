"""Matrix-free inpainting of a photograph. Each method is shown at its best setting."""

from typing import Any

import jax
import numpy as np

import jaxprox as jp
from experiments import images, plots
from experiments.report import Report
from experiments.studies import wavelets


def synthesise(basis: Any, x: Any) -> Any:
    return basis @ x.reshape(basis.shape) @ basis.T


def observe(mask: jax.Array, basis: jax.Array, x: jax.Array) -> jax.Array:
    return mask * synthesise(basis, x)


def run(report: Report) -> None:
    side = report.setting("side", 128, 512)
    image = images.photograph(side)
    mask = np.float32(
        np.random.default_rng(report.seed).uniform(size=image.shape)
        < report.setting("share seen", 0.5)
    )
    basis, level = wavelets.basis(side, 5), (mask * image).sum() / mask.sum()
    A, y = jax.tree_util.Partial(observe, mask, basis), mask * (image - level)
    loss = jp.LeastSquares(A, y, like=np.zeros(side**2, np.float32), smoothness=1.0)
    stages, steps = report.setting("stages", 10, 24), report.setting("steps per stage", 5, 20)

    def filled(x: np.ndarray) -> np.ndarray:
        return np.where(mask, image, np.clip(synthesise(basis, x) + level, 0, 1))

    found = wavelets.attempts(loss, side**2, 4.0, stages, steps)
    errors = plots.decibels([np.mean((filled(a.x) - image) ** 2) for a in found])
    figure, (ax,) = plots.panels(1, 1, 5.2, 3.4)
    best = wavelets.compare(ax, found, errors)
    ax.set(ylabel="mean squared error (dB)")
    ax.legend()
    report.save(figure)
    rows = [[method, f"{-errors[i]:.2f}", found[i].setting] for method, i in best.items()]
    report.table(f"Inpainting {side} x {side}", ["method", "PSNR (dB)", "best setting"], rows)

    figure, axes = plots.panels(2, 3, 2.9, 3.0)
    pictures = {"seen": mask * image} | {method: filled(found[i].x) for method, i in best.items()}
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=1)
        ax.set(title=title)
        ax.axis("off")
    report.save(figure, "inpainting_pictures")
