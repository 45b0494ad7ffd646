"""All that one kind of loss has to say about its rows. It knows nothing of A, or of any solver."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxprox._inputs import PyTree


class Fit(NamedTuple):
    """The loss as a function of the predictions, with the best intercept if it has one."""

    value: Array
    """Less any constant that would cost it digits."""
    slope: PyTree
    curvature: Any
    """A number for each row, `Chances` for several, or None if it is always the weights."""
    intercept: Array | None
    volatility: Array | float = 1.0
    """If a row's prediction moves by t, its curvature falls by exp(-volatility * t) at most."""
    secant: Array | None = None
    """With kinks: the curvature of a parabola that touches, and lies above the row's loss."""
    size: Array | None = None
    """The sum of the magnitudes of the value's terms, if any can be negative."""

    def cautious_curvature(self, caution: Array | float) -> Array:
        """From the curvature at 0 to the secant at 1, whose model never promises too much."""
        if self.secant is None:
            return self.curvature
        return self.curvature + caution * (self.secant - self.curvature)


class Formulas(abc.ABC):
    quadratic = False
    is_likelihood = True
    """Whether its noise has a known size. Only such a loss can lack a minimiser."""
    has_kinks = False
    """Whether the curvature jumps, so that it says little about points nearby."""
    is_bounded = True
    """Whether no row ever curves by more than `usual_curvature`."""
    usual_curvature: Array | float = 1.0

    @abc.abstractmethod
    def fit(self, predictions: PyTree) -> Fit: ...

    def fit_near(self, predictions: PyTree, intercept: Array | None) -> Fit:
        """The same, given an `intercept` that is about right, if one is known."""
        return self.fit(predictions)

    def constant(self) -> Array | float:
        """What the user's loss has beyond the value of a `Fit`."""
        return 0.0

    def outliers(self) -> Array | float:
        """The part of that constant which a fit could yet explain, making the value negative."""
        return 0.0

    def noise(self, fit: Fit) -> Array | float:
        """The variance of the slopes over their curvature. It is 1 for a likelihood."""
        return 1.0

    def grain(self, fit: Fit) -> Array | float:
        """The slopes are rounded as if by a move of this many roundings, in the Hessian's norm."""
        return 0.0
