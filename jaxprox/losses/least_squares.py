"""The least-squares loss."""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import _arrays
from jaxprox._arrays import weighted
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import jit
from jaxprox.linalg.means import centre, mean, or_ones, shares_of
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.linear import LinearLoss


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

    _is_quadratic = _is_about_a_level = True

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
            return jnp.asarray(self.ridge, _arrays.tree_dtype(self.y))
        return _least_curvature(*self._bind(None))

    def _formulas(self, y: PyTree, weights: Array | None, intercept: bool) -> Formulas:
        return _Squares(y, weights, intercept)


@jit()
def _least_curvature(loss: LeastSquares, x: Array) -> Array:
    return loss._objective(x).least_curvature()


class _Squares(Formulas):
    quadratic, is_likelihood = True, False

    def __init__(self, y: PyTree, weights: Array | None, intercept: bool) -> None:
        self.y, self.weights, self.shares = y, weights, None
        if intercept:  # A level that is taken off first costs the residual no digits.
            self.shares = shares_of(or_ones(weights, y))
            self.level = centre(y, self.shares)
            self.y = y - self.level[None]

    def fit(self, predictions: PyTree) -> Fit:
        residual, intercept = optax.tree.sub(predictions, self.y), None
        if self.shares is not None:
            excess = mean(residual, self.shares)
            residual, intercept = residual - excess[None], self.level - excess
            # Its rounding is common to all rows, so a column that is not quite centred sums it.
            residual = residual - mean(residual, self.shares)[None]
        slope = residual if self.weights is None else weighted(self.weights, residual)
        return Fit(_arrays.inner(residual, slope) / 2, slope, None, intercept)
