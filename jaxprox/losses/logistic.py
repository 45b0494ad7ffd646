"""The logistic loss."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jaxprox import _arrays, _inputs
from jaxprox._arrays import Carry, namespace
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.phases import while_loop
from jaxprox._jax.surrogates import up_to_order
from jaxprox.linalg.means import mean, or_ones, shares_of
from jaxprox.losses import data
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.regression import Fit, Formulas

_MOST_INTERCEPT_STEPS = 100


class Logistic(LinearLoss):
    """`sum(weights * log(1 + exp(-s * (A x + b)))) + ridge * |x|^2 / 2`, with s = -1 or 1 by class.

    It is a sum over the rows, not a mean: scikit-learn's `C` is one over our strength.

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
        if not _inputs.is_traced(self.y, self.weights):
            self._check_classes()

    @property
    def strong_convexity(self) -> Array:
        """The paper's rho. It is the ridge, since the rest flattens out far from the data."""
        return jnp.asarray(self.ridge, _arrays.tree_dtype(self.y))

    def _response(self, A: Any, y: PyTree) -> Array:
        if not callable(A) and y.shape[1:] == (1,):
            y = y[:, 0]
        if getattr(y, "ndim", None) != 1:
            raise ValueError(
                f"y must be a vector of two classes, got {_inputs.show(y)}; for more classes, put "
                "jax.vmap around one against the rest."
            )
        return y if callable(A) else data.cast(y, _inputs.real_dtype(A.dtype))

    def _check_classes(self) -> None:
        y = np.asarray(self.y, float)
        if not _are_classes(y):
            raise ValueError(
                "y must hold False and True, 0 and 1, or -1 and 1, got the values "
                f"{_inputs.show(np.unique(y))}; pass y == label."
            )
        counted = y if self.weights is None else y[np.asarray(self.weights) > 0]
        if self.intercept and counted.min() == counted.max():
            raise ValueError("y holds one class alone, so the intercept is infinite; check y.")

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        loss, x0 = super()._bind(x0)
        if jnp.iscomplexobj(loss.y):
            raise TypeError("A and x0 must be real for Logistic; give each part a column.")
        return loss, x0

    def _formulas(self, y: Array, weights: Array | None, intercept: bool) -> Formulas:
        return _Likelihood(y, or_ones(weights, y), intercept)

    def _parts(self, x: PyTree) -> dict[str, Any]:
        xp = namespace(self.y)
        signs = xp.where(_are_classes(self.y), xp.where(self.y > 0, 1, -1), np.nan)
        return super()._parts(x) | {"y": signs.astype(self.y.dtype)}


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
    most_curvature = 0.25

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

        def advance(state: Carry) -> Carry:
            b, low, high, _, count = state
            wrong, curvature = self._derivatives(self.signs * (predictions + b))
            sums = by_class(wrong)
            excess = xp.where(sums[0] == sums[1], 0, xp.log(sums[0] / sums[1]))
            low, high = xp.where(excess > 0, b, low), xp.where(excess < 0, b, high)
            new = b + xp.where(excess == 0, 0, excess / (by_class(curvature) / sums).sum())
            new = xp.where((low <= new) & (new <= high), new, (low + high) / 2)
            return new, low, high, abs(new - b), count + 1

        def moving(state: Carry) -> Array:
            close = float(jnp.finfo(predictions.dtype).eps) ** (1 / 3)
            return (state[3] > close) & (state[4] < _MOST_INTERCEPT_STEPS)

        def search() -> Array:
            sizes = by_class(self.weights)
            odds = xp.log(sizes[0] / sizes[1])
            bracket = odds - predictions.max(), odds - predictions.min()
            guess = odds - mean(predictions, shares_of(self.weights))
            return while_loop(moving, advance, (guess, *bracket, xp.ones_like(odds), np.int32(0)))[
                0
            ]

        def newton(b: Array) -> Array:
            wrong, curvature = self._derivatives(self.signs * (predictions + b))
            total = curvature.sum()
            return b + (self.signs * wrong).sum() / xp.where(total > 0, total, 1)

        # One more Newton step gives the last digits, and a second the first three derivatives.
        if xp is np:
            return newton(search())
        b = newton(without_derivative(search))
        return up_to_order(3, with_derivative_of(b, newton(b)), "The intercept of Logistic")
