"""Denoises and deblurs a photograph, which is not piecewise constant, as the phantom is."""

import functools
from typing import Any

import jax
import jaxwavelets
import numpy as np

import jaxprox as jp
from experiments import images, plots
from experiments.report import Report
from experiments.studies import imaging


def details(x: jax.Array) -> Any:
    return jaxwavelets.wavedecn(x, "sym4", mode="periodization", level=3).details


def run(report: Report) -> None:
    side, max_steps = report.setting("side", 64, 128), report.setting("max_steps", 300, 3000)
    photograph, phantom = images.photograph(side), images.phantom(side)
    noise = np.random.default_rng(report.seed).normal(size=(side, side)).astype(np.float32)
    blur = functools.partial(images.filtered, images.gaussian_blur(side, 1.5))
    noisy = jp.LeastSquares(lambda x: x, photograph + 0.1 * noise)
    blurred = jp.LeastSquares(blur, blur(photograph) + 0.01 * noise)
    strong = report.setting(
        "strengths for noise", (0.08,), (0.03, 0.05, 0.08, 0.12, 0.2, 0.3, 0.45, 0.58)
    )
    weak = report.setting("strengths for blur", (1e-3,), (2e-4, 5e-4, 1e-3, 2e-3, 5e-3))
    problems = {
        "photograph, denoising": (noisy, photograph, strong, jp.differences),
        "photograph, deblurring": (blurred, photograph, weak, jp.differences),
        "photograph, denoising by wavelets": (noisy, photograph, strong, details),
        "phantom, denoising": (
            jp.LeastSquares(lambda x: x, phantom + 0.1 * noise),
            phantom,
            strong,
            jp.differences,
        ),
    }
    chosen = list(problems.items())[: report.setting("problems", 1, len(problems))]
    found = {
        name: imaging.compare(loss, image, strengths, max_steps, transform)
        for name, (loss, image, strengths, transform) in chosen
    }
    report.numbers["strengths"] = {k: [b.strength for b in v.values()] for k, v in found.items()}
    rows = [[name, *(best.cell() for best in row.values())] for name, row in found.items()]
    report.table("PSNR in dB (* did not converge)", ["problem", *imaging.PENALTIES], rows)

    shown = list(found)[:2]
    figure, axes = plots.panels(len(shown), 4, 2.4, 2.5)
    for row, name in zip(axes.reshape(-1, 4), shown, strict=True):
        imaging.show(row[0], problems[name][0].y, name)
        for ax, (method, best) in zip(row[1:], found[name].items(), strict=True):
            imaging.show(ax, best.x, f"{method}, {best.psnr:.1f} dB")
    report.save(figure)
