"""The look that all figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

# Each discontinuous operator is blue, and its relaxation red, as in the paper.
COLOURS = {
    "hard": "C0",
    "firm": "C3",
    "soft": "C2",
    "ROWL": "C9",
    "eROWL": "C1",
    "least squares": "0.4",
}


def panels(rows: int, columns: int, width: float = 3.6, height: float = 3.0) -> tuple[Figure, Any]:
    """A figure, and its axes as a flat array."""
    figure = Figure((columns * width, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
        ax.grid(alpha=0.25)
    return figure, axes


def decibels(ratio: Any) -> np.ndarray:
    return 10 * np.log10(np.asarray(ratio))


def broken(y: Any, jump: float = 0.1) -> np.ndarray:
    """`y` with NaN after each jump, so that a plot leaves a gap there."""
    y = np.array(y, float)
    y[1:][np.abs(np.diff(y, axis=0)) > jump] = np.nan
    return y
