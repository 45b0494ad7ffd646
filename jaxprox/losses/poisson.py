"""The Poisson loss, for counts and rates."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import namespace
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.phases import detached
from jaxprox._ranges import NONNEGATIVE, Rule
from jaxprox.linalg.means import or_ones
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import RowLoss

_COUNTS = Rule(
    lambda y: (y >= 0) | (y != y),
    "counts or rates, zero or more (for a response of either sign, use LeastSquares or Huber)",
)
_OFFSET = Rule(
    lambda v: abs(v) < np.inf, "finite (drop any row whose exposure is zero, or give it offset 0)"
)


class Poisson(RowLoss):
    """`sum(weights * (exp(z) - y * z)) + ridge * |x|^2 / 2`, where `z = A x + b + offset`.

    The expected count of a row is `exp(z)`. The loss is a sum over the rows, not a mean.

    Args:
        A: A real matrix of shape (M, N): dense, SciPy sparse or BCOO. Or a linear function.
        y: The count of each row, zero or more. It need not be whole.
        intercept: Whether to fit b. It is never penalised, and solvers return it as
            `Solution.intercept`.
        weights: One for each row, zero or more.
        ridge: Zero or more. With it a minimiser exists even if a column picks out only zeros.
        offset: A known term for all rows or for each, such as the log of its exposure.
        like: With a function: an example of the unknown, as for `LeastSquares`.

    Examples:
        >>> loss = jp.Poisson([[0.0], [0.0], [1.0], [1.0]], [1, 2, 5, 8], intercept=True)
        >>> solution = jp.minimize(loss, jp.L1(1.0))
        >>> print(f"{jnp.exp(solution.x[0]):.3f} {jnp.exp(solution.intercept):.3f}")
        3.000 2.000
    """

    offset = None
    _has_smoothness = False

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], Array],
        y: ArrayLike,
        *,
        intercept: bool = False,
        weights: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        offset: ArrayLike | None = None,
        like: PyTree = None,
    ) -> None:
        super().__init__(A, y, intercept, weights, ridge, like, offset=offset)
        _inputs.checked(self.y, "y", _COUNTS)
        if offset is not None:
            offset = _inputs.checked(offset, "offset", _OFFSET)
            offset = offset if np.ndim(offset) else jnp.full(len(self.y), offset)
            self.offset = self._for_each_row(offset, "offset", _OFFSET)
        if self.intercept and (counted := self._counted()) is not None and not counted.any():
            raise ValueError("y holds only zeros, so the intercept is infinite; check y.")

    def _formulas(self, y: Array, weights: Array | None, intercept: bool) -> Formulas:
        xp, offset = namespace(y), self._parameter("offset", _OFFSET, y)
        y, offset = xp.where(NONNEGATIVE.holds(y), y, np.nan), 0 * y if offset is None else offset
        return _Deviance(y, or_ones(weights, y), offset, intercept)


class _Deviance(Formulas):
    """Half of it. Beside the loss's constant, a change in the value would have few digits."""

    is_bounded = False

    def __init__(self, y: Array, weights: Array, offset: Array, intercept: bool) -> None:
        self.y, self.weights, self.offset, self.intercept = y, weights, offset, intercept
        self.xp, self.total = namespace(y), (weights * y).sum()
        self.log_y = self.xp.log(self.xp.where(y > 0, y, 1))
        self.usual_curvature = self.xp.where(self.total > 0, self.total / weights.sum(), 1)

    def fit(self, predictions: Array) -> Fit:
        xp, y, weights, intercept = self.xp, self.y, self.weights, None
        z = predictions + self.offset
        top = detached(xp.where(weights > 0, z, -np.inf).max()) if self.intercept else 0
        # A row of weight zero must not overflow, as the held-out rows of a fold could.
        means = xp.exp(xp.where((weights == 0) & (z > top + 40), 40, z - top))
        if self.intercept:  # It makes the expected total the observed one.
            factor = self.total / (weights * means).sum()
            means, intercept = factor * means, xp.log(factor) - top
            z = z + intercept
        near = abs(means - y) < y / 2
        excess = xp.where(near, means - y, 0) / xp.where(near, y, 1)
        terms = xp.where(near, y * (excess - xp.log1p(excess)), means - y - y * (z - self.log_y))
        return Fit((weights * terms).sum(), weights * (means - y), weights * means, intercept)

    def constant(self) -> Array:
        return (self.weights * self.y * (1 - self.log_y)).sum()

    def grain(self, fit: Fit) -> Array:
        return (fit.curvature * (2 + abs(self.offset)) ** 2).sum() ** 0.5
