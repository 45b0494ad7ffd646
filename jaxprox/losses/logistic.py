"""The logistic loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import namespace
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox.linalg.means import mean, or_ones, shares_of
from jaxprox.losses import intercepts
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import RowLoss


class Logistic(RowLoss):
    """`sum(weights * log(1 + exp(-s * (A x + b)))) + ridge * |x|^2 / 2`, with s = -1 or 1 by class.

    It is a sum over the rows, not a mean: our strength is scikit-learn's `alpha`, or 1 / `C`.

    Args:
        A: A real matrix of shape (M, N): dense, SciPy sparse or BCOO. Or a linear function.
        y: The class of each row: False and True, 0 and 1, or -1 and 1.
        intercept: Whether to fit b. It is never penalised, and solvers return it as
            `Solution.intercept`.
        weights: One for each row, zero or more.
        ridge: Zero or more. With it a minimiser exists even if the classes can be separated.
        like: With a function: an example of the unknown, as for `LeastSquares`.

    Examples:
        >>> loss = jp.Logistic([[0.0], [0.0], [1.0], [1.0]], [0, 1, 1, 1], intercept=True)
        >>> solution = jp.minimize(loss, jp.L1(0.25))
        >>> print(f"{solution.x[0]:.3f} {solution.intercept:.3f}")
        1.435 0.511
    """

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], Array],
        y: ArrayLike,
        *,
        intercept: bool = False,
        weights: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        like: PyTree = None,
    ) -> None:
        super().__init__(A, y, intercept, weights, ridge, like)
        counted = self._counted()
        if counted is not None and not _are_classes(y := np.asarray(self.y, float)):
            raise ValueError(
                "y must hold False and True, 0 and 1, or -1 and 1, got the values "
                f"{_inputs.show(np.unique(y))}; pass y == label, or use Multinomial."
            )
        if counted is not None and self.intercept and counted.min() == counted.max():
            raise ValueError("y holds one class alone, so the intercept is infinite; check y.")

    def _response_rows(self, y: Array) -> Array:
        xp = namespace(y)
        return xp.where(_are_classes(y), xp.where(y > 0, 1, -1), np.nan).astype(y.dtype)

    def _formulas(self, y: Array, weights: Array | None, intercept: bool) -> Formulas:
        return _Likelihood(y, or_ones(weights, y), intercept)


def _are_classes(y: Any) -> Any:
    return ((y == 0) | (y == 1)).all() | (abs(y) == 1).all()


def row_loss(margins: Array) -> Array:
    """A margin is a prediction times the sign of its class."""
    return namespace(margins).logaddexp(-margins, 0)


def row_derivatives(margins: Array) -> tuple[Array, Array]:
    """Minus the first, which is the probability of the wrong class, and the second."""
    sigmoid = jax.nn.sigmoid if isinstance(margins, Array) else scipy.special.expit
    wrong = sigmoid(-margins)
    return wrong, wrong * sigmoid(margins)


@dataclasses.dataclass
class _Likelihood(Formulas):
    signs: Array
    weights: Array
    intercept: bool
    usual_curvature = 0.25

    def fit(self, predictions: Array) -> Fit:
        intercept = self._best_intercept(predictions) if self.intercept else None
        margins = self.signs * (predictions if intercept is None else predictions + intercept)
        wrong, curvature = self._derivatives(margins)
        value = (self.weights * row_loss(margins)).sum()
        return Fit(value, -self.signs * wrong, curvature, intercept)

    def _derivatives(self, margins: Array) -> list[Array]:
        return [self.weights * derivative for derivative in row_derivatives(margins)]

    def _best_intercept(self, predictions: Array) -> Array:
        """It makes the misfits of the two classes equal. Their log ratio is nearly linear in it."""
        xp, positive = namespace(predictions), self.signs > 0

        def by_class(a: Array) -> Array:
            return xp.where(xp.stack([positive, ~positive]), a[None], 0).sum(1)

        def on_the_log(b: Array) -> tuple[Array, Array]:
            wrong, curvature = self._derivatives(self.signs * (predictions + b))
            sums = by_class(wrong)
            excess = xp.where(sums[0] == sums[1], 0, xp.log(sums[0] / sums[1]))
            return excess, excess / (by_class(curvature) / sums).sum()

        def search() -> Array:
            sizes = by_class(self.weights)
            odds = xp.log(sizes[0] / sizes[1])
            bracket = odds - predictions.max(), odds - predictions.min()
            guess = odds - mean(predictions, shares_of(self.weights))
            return intercepts.in_bracket(on_the_log, guess, *bracket, 1)

        def newton(b: Array) -> Array:
            wrong, curvature = self._derivatives(self.signs * (predictions + b))
            total = curvature.sum()
            return (self.signs * wrong).sum() / xp.where(total > 0, total, 1)

        return intercepts.finished(search, newton, predictions)
