"""What the ECG and the photograph share: a wavelet basis, and the penalties that compete."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pywt
from matplotlib.axes import Axes

import jaxprox as jp


def basis(n: int, levels: int) -> np.ndarray:
    """An orthogonal matrix whose columns are periodic sym8 wavelets."""
    with warnings.catch_warnings(action="ignore"):  # Periodic wavelets have no boundary to spoil.
        parts = pywt.wavedec(np.eye(n), "sym8", "periodization", levels)
    return np.concatenate(parts, 1).astype(np.float32)


PENALTIES: dict[str, Callable[[jax.Array, jax.Array], jp.Penalty]] = {
    "soft": lambda t, _: jp.L1(t),
    "hard": lambda t, _: jp.L0(t**2 / 2),
    "firm": lambda t, delta: jp.relax(jp.L0(((1 + delta) * t) ** 2 / 2), delta),
    "top-k": lambda k, _: jp.TopK(k),
    "relaxed top-k": lambda k, delta: jp.relax(jp.TopK(k), delta),
}


class Attempt(NamedTuple):
    method: str
    setting: str
    x: np.ndarray


def attempts(
    loss: jp.LeastSquares, n: int, largest: float, stages: int, steps: int
) -> list[Attempt]:
    """Every stage of paths from a strong penalty to a weak one.

    The loss must have a smoothness of 1 and a vector of `n` unknowns.
    """
    thresholds = np.geomspace(largest, largest / 2000, stages, dtype=np.float32)
    counts = np.geomspace(n / 200, n / 4, stages, dtype=np.float32).round()
    found = []
    for method in PENALTIES:
        values, label = (
            (counts, "k {:.0f}") if "top-k" in method else (thresholds, "threshold {:.2g}")
        )
        for delta in (1.0, 5.0, 25.0, 125.0) if method in ("firm", "relaxed top-k") else (0.0,):
            path = np.asarray(_follow(method, steps, loss, np.zeros(n, np.float32), values, delta))
            settings = (label.format(v) + (f", delta {delta:g}" if delta else "") for v in values)
            found += [Attempt(method, *pair) for pair in zip(settings, path, strict=True)]
    return found


def compare(ax: Axes, found: list[Attempt], errors: np.ndarray) -> dict[str, int]:
    """Plots the errors in dB against the sparsity, and returns each method's best attempt."""
    nonzeros, best = np.array([np.count_nonzero(a.x) for a in found]), {}
    for method, colour in zip(PENALTIES, ["C2", "C0", "C3", "C9", "C1"], strict=True):
        own = np.flatnonzero([a.method == method for a in found])
        best[method] = i = own[errors[own].argmin()]
        ax.semilogx(nonzeros[own], errors[own], ".", color=colour, ms=4, label=method)
        ax.plot(nonzeros[i], errors[i], "o", color=colour, mfc="none", ms=10)
    ax.set(xlabel="nonzeros", ylabel="mismatch (dB)")
    return best


@functools.partial(jax.jit, static_argnums=(0, 1))
def _follow(
    method: str,
    steps: int,
    loss: jp.LeastSquares,
    x0: jax.Array,
    values: jax.Array,
    delta: jax.Array,
) -> jax.Array:
    # From the default start, the hard methods would begin with a continuous stage.
    return jp.path(loss, lambda v: PENALTIES[method](v, delta), values, x0, max_steps=steps).x
