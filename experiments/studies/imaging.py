"""What the phantom and the photograph share: three penalties, each at its best strength."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import jaxprox as jp
from experiments import images

KNEE = 0.6
"""Beyond this size, the relaxed penalty is flat."""

# Each has about the same slope at small differences at one strength.
PENALTIES: dict[str, Callable[[float], jp.Penalty]] = {
    "convex": jp.L1,
    "hard": lambda s: jp.L0(s * KNEE / 4),
    "relaxed": lambda s: jp.relax(jp.L0(KNEE**2 / 2), KNEE / s - 1),
}
COLOURS = {"convex": "C2", "hard": "C0", "relaxed": "C3"}


class Best(NamedTuple):
    x: np.ndarray
    psnr: float
    strength: float
    converged: bool

    def cell(self) -> str:
        return f"{self.psnr:.1f}" + ("" if self.converged else "*")


def compare(
    loss: jp.LeastSquares,
    image: np.ndarray,
    strengths: Sequence[float],
    max_steps: int,
    transform: Callable[[Any], Any] = jp.differences,
) -> dict[str, Best]:
    """The penalties that are not convex start from the best convex solution."""
    best: dict[str, Best] = {}
    for name, build in PENALTIES.items():
        start, found = best["convex"].x if best else 0 * image, []
        for s in strengths:
            penalty = jp.Grouped(build(s)) if transform is jp.differences else build(s)
            fit = jp.minimize(loss, penalty, start, transform=transform, max_steps=max_steps)
            x = np.asarray(fit.x)
            found.append(Best(x, float(images.psnr(x, image)), s, bool(fit.converged)))
        best[name] = max(found, key=lambda b: b.psnr)
    return best


def show(ax: Axes, picture: np.ndarray, title: str, white: float = 1.0) -> None:
    ax.imshow(picture, cmap="gray", vmin=0, vmax=white)
    ax.set_title(title, fontsize=10)
    ax.axis("off")
