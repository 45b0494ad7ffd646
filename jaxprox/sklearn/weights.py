"""Checks sample weights, and measures how much evidence they really carry."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import check_array

from jaxprox._inputs import ArrayLike, show
from jaxprox._ranges import NONNEGATIVE
from jaxprox.recovery.rows import are_counts

_LARGE_COUNT = 10
_POWERS = 0.0, 0.5, 1.0
_PLAUSIBLE = 0.5
"""In nats below the best evidence. It errs towards few columns."""


def checked(sample_weight: ArrayLike | None, X: Any) -> np.ndarray:
    m = X.shape[0]
    weights = 1.0 if sample_weight is None else sample_weight
    weights = np.full(m, weights) if np.isscalar(weights) else weights
    weights = check_array(weights, ensure_2d=False, dtype=X.dtype, input_name="sample_weight")
    if weights.shape != (m,):
        raise ValueError(f"sample_weight must have shape ({m},) to match X, got {weights.shape}.")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must be zero or more, with at least one weight above zero.")
    return weights


def of_classes(
    class_weight: Any, classes: np.ndarray, codes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The factor on each class's rows. "balanced" gives every class the same total weight."""
    totals = np.bincount(codes, weights)
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
    if not (class_weight is None or isinstance(class_weight, dict)):
        raise ValueError(
            f'class_weight must be None, "balanced" or a dict, got {show(class_weight)}; for '
            "example {label: 2.0}."
        )
    labels, given = classes.tolist(), class_weight or {}
    # A label that y lacks is no slip if every class has its weight, as in a fold of a larger y.
    if (unknown := given.keys() - set(labels)) and set(labels) - given.keys():
        raise ValueError(f"class_weight has the labels {unknown}; choose from {show(labels)}.")
    factors = np.array([given.get(label, 1) for label in labels], float)
    if not (NONNEGATIVE.holds(factors).all() and factors @ totals > 0):
        raise ValueError(f"class_weight must be finite, zero or more, and not all zero: {given}.")
    return factors


def of_one_row(weights: np.ndarray) -> float:
    """The weight that one observation has."""
    return 1.0 if are_counts(weights) else float(weights[weights > 0].mean(dtype=float))


def warn_of_large_counts(weights: np.ndarray) -> None:
    w = weights.astype(float)
    if are_counts(w) and w @ w >= _LARGE_COUNT * w.sum():
        warnings.warn(
            f"sample_weight holds whole numbers, so its {np.count_nonzero(w):,} rows count as "
            f"{w.sum():,.0f} observations, and k is chosen for that many. If they are survey or "
            "class weights, pass sample_weight / sample_weight.mean().",
            stacklevel=3,
        )


def inflation(weights: np.ndarray, power: float) -> float:
    """The variance of a weighted fit, over what it would be if the weights were precisions.

    A row's variance is taken to be its weight to the power of minus `power`. At zero this is the
    design effect of Kish (1965).
    """
    w = weights[weights > 0].astype(float) / weights.max()
    return float((w ** (2 - power)).mean() / w.mean() / (w ** (1 - power)).mean())


def least_power(
    odds: Callable[[np.ndarray], float], y: np.ndarray, weights: np.ndarray, intercept: bool
) -> float:
    """The least power that is plausible, by the evidence for it and its best subset together.

    `odds` gives the log odds of the best subset against none, for some precisions. They pay for
    the choice of the columns. A fit's residuals would not, and are smallest in the heavy rows.
    """
    kept = weights > 0
    y = y[kept].reshape(kept.sum(), -1).astype(float)

    def evidence(power: float) -> float:
        precisions = np.where(kept, weights**power, 0)
        precisions /= precisions[kept].mean()
        w = precisions[kept].astype(float)
        squares = (w @ (y - intercept * np.average(y, 0, w)) ** 2).sum()
        # The likelihood of no column, with any level summed out.
        with np.errstate(divide="ignore"):
            null = np.log(w).sum() - (len(y) - intercept) * np.log(squares)
        return y.shape[1] * null / 2 + odds(precisions)

    found = np.array([evidence(power) for power in _POWERS])
    return _POWERS[np.argmax(found >= found.max() - _PLAUSIBLE)]
