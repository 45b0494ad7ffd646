"""The least-squares loss."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import _linalg
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.reductions import length_of
from jaxprox._linalg import adjoint_product, weighted
from jaxprox.losses import matrices, spectrum
from jaxprox.losses.interface import Expansion, Map
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.regression import Fit, Regression


class LeastSquares(LinearLoss):
    """`sum(weights * |A x + b - y|^2) / 2 + ridge * |x|^2 / 2`, real or complex.

    It is a sum over the rows, not a mean: scikit-learn's `alpha` is our strength divided by the
    number of rows.

    Args:
        A: A matrix of shape (M, N): dense, SciPy sparse or BCOO. Or a linear function of the
            unknown, which may then be any array or pytree. The adjoint comes from
            `jax.linear_transpose`. Each solve reads a function afresh, and compiles nothing if
            only its data have changed.
        y: The measurements. With a matrix: shape (M,), or (M, T) for an unknown of shape (N, T).
        intercept: Whether to fit b, one for each column of y. It is never penalised, and solvers
            return it as `Solution.intercept`.
        weights: One for each row, zero or more.
        ridge: Zero or more. It makes the loss strongly convex, however few rows there are.
        like: With a function: an example of the unknown. Needed for `smoothness`, and for
            `minimize` without `x0`.
        smoothness: A known upper bound on kappa, used in place of the computed one.
        strong_convexity: A known lower bound on rho, for a loss whose rho cannot be computed.

    Examples:
        >>> loss = jp.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 2.0])
        >>> print(loss.value([0.0, 0.0]), loss.strong_convexity, loss.smoothness)
        2.5 1.0 4.0
    """

    def __init__(
        self,
        A: ArrayLike | Callable[[PyTree], PyTree],
        y: ArrayLike,
        *,
        intercept: bool = False,
        weights: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
        like: PyTree = None,
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike | None = None,
    ) -> None:
        super().__init__(A, y, intercept, weights, ridge, like, smoothness, strong_convexity)

    @property
    def strong_convexity(self) -> Array:
        """The paper's rho: the least that the loss curves in any direction.

        It is only the ridge if A is wide, sparse or a function.
        """
        if self._strong_convexity is not None:
            return jnp.asarray(self._strong_convexity)
        if callable(self.A):
            return jnp.asarray(self.ridge, _linalg.tree_dtype(self.y))
        return _least_curvature(*self._bind(None))

    def _objective(self, x: PyTree) -> "_Squares":
        return _Squares(**self._parts(x))


@jit()
def _least_curvature(loss: LeastSquares, x: Array) -> Array:
    return loss._objective(x).least_curvature()


class _Squares(Regression):
    quadratic = True

    def __init__(self, **parts: Any) -> None:
        super().__init__(**parts)
        if self.has_intercept:
            self._level = self.centre(self.y)
            self.y = self.y - self._level[None]
        self._gram: Map | None = None

    def prepared(self) -> Self:
        gram = None if self.working_set_size else self._gram_matrix()
        if gram is None:
            return super().prepared()
        other = copy.copy(self)
        other._gram, other.scales = _product(gram), self.per_entry(jnp.real(jnp.diagonal(gram)))
        return other

    def least_curvature(self) -> Array:
        if not self.largest_block or self.largest_block < len(self.like):
            return self.rho
        least = spectrum.extremes(self.effective_matrix())[0]
        least = least if self.ridge is None else least + self.ridge
        return jnp.where(least < self.rho, self.rho, least)

    def repeated_gradient(self) -> Map:
        gram = self._gram_matrix()
        if gram is None:
            return self.gradient
        product, at_zero = (
            _product(gram),
            self.A.adjoint_times(self.fit(jnp.zeros_like(self.y)).slope),
        )
        return lambda x: product(x) + at_zero

    def _gram_matrix(self) -> Array | None:
        """With fewer than twice as many columns as rows, it is cheaper than A and its adjoint."""
        if not isinstance(self.A, matrices.Dense) or len(self.like) >= 2 * len(self.y):
            return None
        return self.block(self.like, None).hessian

    def fit(self, predictions: PyTree) -> Fit:
        residual, intercept = optax.tree.sub(predictions, self.y), None
        if self.has_intercept:
            mean = self.mean(residual, self.weights)
            residual, intercept = residual - mean[None], self._level - mean
        slope = residual if self.weights is None else weighted(self.weights, residual)
        return Fit(_linalg.inner(residual, slope) / 2, slope, self.weights, intercept)

    def expand(self, x: PyTree) -> Expansion:
        # The gradient comes from the residual, so repeating refines away the Gram's rounding.
        fit, exact = self.fit(self.A.predict(x)), self.hessian(self.weights)
        gradient, hessian = self.gradient_from(fit, x), self._gram or exact

        def evaluate(new: PyTree) -> tuple[None, PyTree]:
            return None, optax.tree.add(gradient, hessian(optax.tree.sub(new, x)))

        residual = length_of(fit.slope) if self.weights is None else jnp.sqrt(2 * fit.value)
        value = self.value_from(fit._replace(value=residual**2 / 2), x)
        return Expansion(
            value, gradient, self.scales, residual, evaluate, lambda _: hessian, lambda _: exact
        )


def _product(gram: Array) -> Map:
    """x -> gram @ x, in the form that is fastest under `vmap`."""

    def times(x: Array) -> Array:
        if x.ndim == 1 and x.size <= 4:  # A library call for each tiny product would dominate.
            return sum((gram[:, j] * x[j] for j in range(1, x.size)), gram[:, 0] * x[0])
        # With x on the left, a sweep's lanes share one product.
        return adjoint_product(gram, x)

    return times
