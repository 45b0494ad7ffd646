"""Huber's loss, for a response with outliers."""

from collections.abc import Callable

from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import namespace
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.phases import detached
from jaxprox._ranges import POSITIVE
from jaxprox.linalg.means import median, or_ones
from jaxprox.losses import intercepts
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import RowLoss

_FAR = 64
"""Relative to the spread of y."""


class Huber(RowLoss):
    """`sum(weights * h(A x + b - y)) + ridge * |x|^2 / 2`, which outliers in y cannot drag far.

    `h(r)` is `r^2 / 2` up to the threshold, and `threshold * (|r| - threshold / 2)` beyond it.
    The loss is a sum over the rows, not a mean.

    Args:
        A: A real matrix of shape (M, N): dense, SciPy sparse or BCOO. Or a linear function.
        y: The measurements, of shape (M,).
        threshold: Above zero, in the units of y. 1.345 times the deviation of the ordinary noise
            is the usual choice.
        intercept: Whether to fit b. It is never penalised, and solvers return it as
            `Solution.intercept`.
        weights: One for each row, zero or more.
        ridge: Zero or more.
        like: With a function: an example of the unknown, as for `LeastSquares`.

    Examples:
        >>> loss = jp.Huber([[1.0], [1.0], [1.0], [1.0]], [2.0, 2.0, 2.0, 1000.0], 0.5)
        >>> print(jp.minimize(loss, jp.L1(0.5)).x.round(3))
        [2.]
    """

    _is_about_a_level = True

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], Array],
        y: ArrayLike,
        threshold: ArrayLike,
        *,
        intercept: bool = False,
        weights: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        like: PyTree = None,
    ) -> None:
        super().__init__(A, y, intercept, weights, ridge, like)
        self.threshold = _inputs.checked(threshold, "threshold", POSITIVE.scalar())

    def _formulas(self, y: Array, weights: Array | None, intercept: bool) -> Formulas:
        threshold = self._parameter("threshold", POSITIVE, y)
        return _Clipped(y, or_ones(weights, y), threshold, intercept)


class _Clipped(Formulas):
    is_likelihood, has_kinks = False, True

    def __init__(self, y: Array, weights: Array, threshold: Array, intercept: bool) -> None:
        self.xp, self.weights, self.threshold = namespace(y), weights, threshold
        self.level = median(y, weights) if intercept else None
        y = self.xp.where(self.xp.isfinite(y), y, float("nan"))  # Clipping would hide an inf.
        self.y = y - self.level if intercept else y
        far = detached(_FAR * (threshold + median(abs(self.y), weights)))
        self.nearer = self.xp.clip(self.y, -far, far)

    def constant(self) -> Array:
        """Wild outliers would round the other rows away, so the value leaves most of them out."""
        return self.threshold * (self.weights * abs(self.y - self.nearer)).sum()

    outliers = constant

    def noise(self, fit: Fit) -> Array:
        squares = fit.slope**2 / self.xp.where(self.weights > 0, self.weights, 1)
        return squares.sum() / self.xp.maximum(fit.curvature.sum(), self.weights.max())

    def fit(self, predictions: Array) -> Fit:
        xp, weights, intercept = self.xp, self.weights, None
        if self.level is not None:
            shift = self._best_shift(predictions - self.y)
            predictions, intercept = predictions + shift, self.level + shift
        residual, beyond = predictions - self.y, self.y - self.nearer
        clipped, margin = self._clipped(residual), self.threshold - abs(residual)
        left_out = (clipped + self.threshold * xp.sign(beyond)) * beyond
        terms = weights * (clipped * (predictions - self.nearer - clipped / 2) - left_out)
        inside = weights * (margin >= 0).astype(weights.dtype)
        return Fit(
            value=terms.sum(),
            slope=weights * clipped,
            curvature=inside,
            intercept=intercept,
            volatility=xp.where(inside > 0, 1 / abs(margin), 0),
            secant=weights * self.threshold / xp.maximum(abs(residual), self.threshold),
            size=abs(terms).sum(),
        )

    def _clipped(self, residual: Array) -> Array:
        beyond = abs(residual) > self.threshold
        return self.xp.where(beyond, self.xp.sign(residual) * self.threshold, residual)

    def _best_shift(self, residual: Array) -> Array:
        xp, weights, threshold = self.xp, self.weights, self.threshold

        def sums(b: Array) -> tuple[Array, Array]:
            inside = xp.where(abs(residual + b) <= threshold, weights, 0)
            return -(weights * self._clipped(residual + b)).sum(), inside.sum()

        def newton(b: Array) -> tuple[Array, Array]:
            excess, curvature = sums(b)
            return excess, excess / curvature

        def last_step(b: Array) -> Array:
            excess, curvature = sums(b)
            return xp.where(curvature > 0, excess, 0) / xp.where(curvature > 0, curvature, 1)

        def search() -> Array:
            guess = -median(residual, weights)
            bracket = guess - threshold, guess + threshold
            return intercepts.in_bracket(newton, guess, *bracket, threshold / 4096)

        return intercepts.finished(search, last_step, residual)
