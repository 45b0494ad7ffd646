"""The logistic loss."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox import _inputs, _linalg
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._linalg import Carry
from jaxprox.losses.interface import Expansion, Map
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.regression import Fit, Regression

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
        return jnp.asarray(self.ridge, _linalg.tree_dtype(self.y))

    def _response(self, A: Any, y: PyTree) -> Array:
        if getattr(y, "ndim", None) != 1:
            raise ValueError(
                f"y must be a vector of two classes, got {_inputs.show(y)}; for more classes, put "
                "jax.vmap around one against the rest."
            )
        return y if callable(A) else y.astype(_inputs.real_dtype(A.dtype))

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

    def _objective(self, x: PyTree) -> Regression:
        return _Likelihood(**self._parts(x))

    def _parts(self, x: PyTree) -> dict[str, Any]:
        signs = jnp.where(self.y > 0, 1, -1).astype(self.y.dtype)
        return super()._parts(x) | {"y": _inputs.nan_unless(_are_classes(self.y), signs)}


def _are_classes(y: Any) -> Any:
    return ((y == 0) | (y == 1)).all() | (abs(y) == 1).all()


class _Likelihood(Regression):
    most_curvature = 0.25

    def fit(self, predictions: Array) -> Fit:
        intercept = self._best_intercept(predictions) if self.has_intercept else None
        margins = self.y * (predictions if intercept is None else predictions + intercept)
        wrong, curvature = self._misfit(margins)
        value = self.or_ones(self.weights) * jax.nn.softplus(-margins)
        return Fit(value.sum(), -self.y * wrong, curvature, intercept)

    def expand(self, x: PyTree) -> Expansion:
        predictions = self.A.predict(x)

        def fit_at(new: PyTree) -> Fit:
            return self.fit(predictions + self.A.times(optax.tree.sub(new, x)))

        def evaluate(new: PyTree) -> tuple[Array, PyTree]:
            fit = fit_at(new)
            return self.value_from(fit, new), self.gradient_from(fit, new)

        def hessian(new: PyTree) -> Map:
            return self.hessian(fit_at(new).curvature)

        fit = self.fit(predictions)
        value, diagonal = self.value_from(fit, x), self.diagonal(fit.curvature)
        gradient, residual = self.gradient_from(fit, x), jnp.sqrt(2 * fit.value)
        return Expansion(value, gradient, diagonal, residual, evaluate, hessian, hessian)

    def _misfit(self, margins: Array) -> tuple[Array, Array]:
        """The weighted probability of the wrong class, and the curvature."""
        wrong = self.or_ones(self.weights) * jax.nn.sigmoid(-margins)
        return wrong, wrong * jax.nn.sigmoid(margins)

    def _best_intercept(self, predictions: Array) -> Array:
        """It makes the misfits of the two classes equal. Their log ratio is nearly linear in it."""
        positive, weights = self.y > 0, self.or_ones(self.weights)

        def by_class(a: Array) -> Array:
            return jnp.where(jnp.stack([positive, ~positive]), a[None], 0).sum(1)

        def advance(state: Carry) -> Carry:
            b, low, high, _, count = state
            wrong, curvature = self._misfit(self.y * (predictions + b))
            sums = by_class(wrong)
            excess = jnp.where(sums[0] == sums[1], 0, jnp.log(sums[0] / sums[1]))
            low, high = jnp.where(excess > 0, b, low), jnp.where(excess < 0, b, high)
            new = b + jnp.where(excess == 0, 0, excess / (by_class(curvature) / sums).sum())
            new = jnp.where((low <= new) & (new <= high), new, (low + high) / 2)
            return new, low, high, jnp.abs(new - b), count + 1

        def moving(state: Carry) -> Array:
            close = float(jnp.finfo(predictions.dtype).eps) ** (1 / 3)
            return (state[3] > close) & (state[4] < _MOST_INTERCEPT_STEPS)

        def search() -> Array:
            sizes = by_class(weights)
            odds = jnp.log(sizes[0] / sizes[1])
            bracket = odds - predictions.max(), odds - predictions.min()
            start = (
                odds - self.mean(predictions, weights),
                *bracket,
                jnp.ones_like(odds),
                jnp.int32(0),
            )
            return lax.while_loop(moving, advance, start)[0]

        def newton(b: Array) -> Array:
            wrong, curvature = self._misfit(self.y * (predictions + b))
            total = curvature.sum()
            return b + (self.y * wrong).sum() / jnp.where(total > 0, total, 1)

        # One more Newton step gives the last digits, and a second the first three derivatives.
        b = newton(without_derivative(search))
        return with_derivative_of(b, newton(b))
