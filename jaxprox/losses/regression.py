"""Answers a solver's questions for a loss that is a sum over the rows of `A @ x`.

The intercept is minimised out, so a solver never sees it: it only removes a weighted mean from each
vector of rows.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox import _linalg
from jaxprox._inputs import PyTree, real_dtype
from jaxprox._jax.indexing import take_columns
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.reductions import length_of, sums
from jaxprox._linalg import adjoint, matmul, squared, weighted
from jaxprox.losses import matrices, scales, spectrum
from jaxprox.losses.interface import Block, Map, Objective, Rounding

_MOST_COLUMNS_AT_ONCE = 320
_SMALL_MATRIX = 2**20


class Fit(NamedTuple):
    """The loss as a function of the predictions."""

    value: Array
    slope: PyTree
    curvature: Array | None
    """One number for each row, or None for ones."""
    intercept: Array | None


class Regression(Objective):
    rho: Array
    most_curvature = 1.0
    """The largest second derivative of a row's loss."""

    def __init__(
        self,
        A: Any,
        x: PyTree,
        y: PyTree,
        intercept: bool,
        weights: Array | None,
        ridge: Array | None,
        known: tuple[Array | None, Array | None],
    ) -> None:
        self.like, self.y, self.weights, self.ridge = x, y, weights, ridge
        self.has_intercept, self.dtype = intercept, _linalg.tree_dtype(x)
        self.rho = jnp.zeros((), self.dtype) if ridge is None else ridge
        if known[0] is not None:
            self.rho = jnp.maximum(self.rho, known[0])
        self._kappa, self._centre = known[1], None
        self.A: matrices.Operator
        if callable(A):
            self.A = matrices.Function(A, x, y)
        elif isinstance(A, BCOO):
            self.A = matrices.stored(A)
        else:
            if intercept:  # A column such as a date would lose its digits in every product.
                self._centre = self.centre(A)
                A = A - self._centre[None]
            self.A, self.largest_block = matrices.Dense(A), min(A.shape)
        if isinstance(self.A, matrices.Matrix):
            self.exact_diagonal, self.working_set_size = True, _working_set_size(*A.shape)
            self.n_measurements = A.shape[0]

    @abc.abstractmethod
    def fit(self, predictions: PyTree) -> Fit: ...

    def value(self, x: PyTree) -> Array:
        return self.value_from(self.fit(self.A.predict(x)), x)

    def gradient(self, x: PyTree) -> PyTree:
        return self.gradient_from(self.fit(self.A.predict(x)), x)

    def prepared(self) -> Self:
        other = copy.copy(self)
        other.scales = self.diagonal(self._steepest())
        return other

    def kappa(self) -> Array:
        if self._kappa is not None:
            return self._kappa
        slow_svd = isinstance(self.A, matrices.Dense) and 256 < len(self.A.A) < self.A.A.shape[1]
        return self._lanczos() if slow_svd else self.greatest_curvature()

    def intercept(self, x: PyTree) -> Array | None:
        b = self.fit(self.A.predict(x)).intercept if self.has_intercept else None
        return b if b is None or self._centre is None else b - matmul(self._centre, x)

    def restricted(self, rows: Array, free: Array) -> tuple[Self, Array]:
        assert isinstance(self.A, matrices.Matrix)
        other = copy.copy(self)
        other.A, fits = self.A.columns_at(rows, free)
        other.like, other.scales = self.like[rows], self.scales[rows]
        return other, fits

    def gradient_from_part(self, part: Self, x_part: Array, x: Array) -> Array:
        return self.gradient_from(self.fit(part.A.times(x_part)), x)

    def block(self, x: Array, rows: Array | None) -> Block:
        assert isinstance(self.A, matrices.Dense)
        A = self.A.A if rows is None else take_columns(self.A.A, rows)
        curvature = self.weights if self.quadratic else self.fit(self.A.times(x)).curvature
        if self.has_intercept:
            A = A - self.mean(A, curvature)[None]
        hessian = matmul(adjoint(A), A if curvature is None else weighted(curvature, A))
        if self.ridge is not None:
            hessian += weighted(self.ridge, jnp.eye(len(hessian), dtype=A.dtype))
        norms = jnp.sqrt(jnp.real(jnp.diagonal(hessian)))
        # The intercept moves too, by no more than the largest prediction does.
        return Block(
            hessian, norms, len(A), None if self.quadratic else (1 + self.has_intercept) * A
        )

    def rounding(self, x: PyTree, x_error: PyTree) -> Rounding:
        eps, fit = float(jnp.finfo(self.dtype).eps), self.fit(self.A.predict(x))
        columns, length = self._column_norms(fit.curvature)
        slope, prediction = fit.slope, length(x)
        if self.weights is not None:
            slope = weighted(jnp.where(self.weights > 0, lax.rsqrt(self.weights), 0), slope)
        if fit.intercept is not None and fit.curvature is not None and not self.quadratic:
            prediction += jnp.abs(fit.intercept) * fit.curvature.sum() ** 0.5
        residual, (product, n_terms) = length_of(slope), self.A.careful_adjoint(fit.slope)
        # Rounding errors add up as a random walk does. A term can also be lost to underflow.
        relative = (1 + n_terms**0.5 / 8) * eps
        underflow = n_terms * float(jnp.finfo(self.dtype).tiny)
        entries = jax.tree.map(lambda c: relative * c * residual + underflow, columns)
        return Rounding(
            self._with_ridge(product, x),
            entries,
            2 * eps * (prediction + residual) + length(x_error),
        )

    def _column_norms(self, curvature: Array | None) -> tuple[PyTree, Callable[[PyTree], Array]]:
        """Bounds on the length of each column of A, and on that of |A| |x| by `curvature`."""
        if not isinstance(self.A, matrices.Matrix):
            size = (self.kappa() / self.most_curvature) ** 0.5
            columns = jax.tree.map(lambda a: jnp.full(a.shape, size), self.like)
            n = optax.tree.size(self.like)
            return columns, lambda x: (4 + n**0.5) * size * _linalg.norm(x)
        squares = local = self.scales / self.most_curvature
        if self.has_intercept and isinstance(self.A, matrices.Sparse):  # It is not centred.
            squares = local = squares + self.per_entry(
                self.A.column_squares(self.or_ones(self.weights))
            )
        if not self.quadratic:
            local = self.A.column_squares(self.or_ones(curvature)) + (
                0 if self.ridge is None else self.ridge
            )
        return squares**0.5, lambda x: sums(local**0.5 * jnp.abs(x))[0]

    # What the subclasses build their expansions from.

    def value_from(self, fit: Fit, x: PyTree) -> Array:
        if self.ridge is None:
            return fit.value
        return fit.value + self.ridge.astype(fit.value.dtype) * _linalg.inner(x, x) / 2

    def gradient_from(self, fit: Fit, x: PyTree) -> PyTree:
        return self._with_ridge(self.A.adjoint_times(fit.slope), x)

    def hessian(self, curvature: Array | None) -> Map:
        def product(v: PyTree) -> PyTree:
            rows = self.A.times(v)
            if self.has_intercept:
                rows -= self.mean(rows, curvature)[None]
            rows = rows if curvature is None else weighted(curvature, rows)
            return self._with_ridge(self.A.adjoint_times(rows), v)

        return product

    def diagonal(self, curvature: Array | None) -> PyTree:
        if not isinstance(self.A, matrices.Matrix):
            return scales.diagonal(self.hessian(curvature), self.like)
        curvature = self.or_ones(curvature)
        out = self.A.column_squares(curvature)
        if self.has_intercept:
            sums = self.A.adjoint_times(curvature.astype(self.like.dtype))
            spread = out - squared(sums / jnp.sqrt(curvature.sum()).astype(sums.dtype))
            # A constant column has only rounding left, which must not pass for its scale.
            out = jnp.where(spread > 128 * float(jnp.finfo(self.dtype).eps) * out, spread, out)
        return self.per_entry(out if self.ridge is None else out + self.ridge)

    def mean(self, a: Array, weights: Array | None) -> Array:
        """The weighted mean of the rows."""
        weights = self.or_ones(weights)
        total = weights.sum()  # The curvature of a logistic loss can underflow to zero.
        share = (weights / jnp.where(total > 0, total, 1)).astype(a.dtype)
        return jnp.tensordot(share, a, 1, precision=lax.Precision.HIGHEST)

    def centre(self, a: Array) -> Array:
        """A row near the mean, whose subtraction leaves a constant column exactly zero."""
        mean = self.mean(a, self.weights)
        index = 0 if self.weights is None else jnp.argmax(self.weights)
        if may_be_sharded(a):  # Indexing would gather the rows.
            row = weighted(jax.nn.one_hot(index, len(a), dtype=self.dtype), a).sum(0)
        else:
            row = a[index]
        return lax.stop_gradient(jnp.where(jnp.abs(row - mean) <= jnp.abs(mean) / 256, row, mean))

    def effective_matrix(self) -> Array:
        """The dense matrix that has the intercept and the weights built in."""
        assert isinstance(self.A, matrices.Dense)
        A = self.A.A - self.mean(self.A.A, self.weights)[None] if self.has_intercept else self.A.A
        return A if self.weights is None else weighted(_linalg.safe_sqrt(self.weights), A)

    def greatest_curvature(self) -> Array:
        if not isinstance(self.A, matrices.Dense):
            return self._lanczos()
        out = self.most_curvature * spectrum.greatest(self.effective_matrix())
        return out if self.ridge is None else out + self.ridge

    def _lanczos(self) -> Array:
        return spectrum.upper_bound(self.hessian(self._steepest()), self.like)

    def _steepest(self) -> Array | None:
        """The most curvature that each row can have."""
        return self.weights if self.quadratic else self.most_curvature * self.or_ones(self.weights)

    def _with_ridge(self, gradient: PyTree, x: PyTree) -> PyTree:
        return gradient if self.ridge is None else _linalg.add_scaled(gradient, self.ridge, x)

    def or_ones(self, weights: Array | None) -> Array:
        return jnp.ones(len(self.y), real_dtype(self.y.dtype)) if weights is None else weights

    def per_entry(self, per_row: Array) -> Array:
        return weighted(per_row, jnp.ones(self.like.shape, self.dtype))


def _working_set_size(m: int, n: int) -> int:
    """Shapes are static, so there is one size. A lasso's support has at most m entries.

    A set smaller than n needs a second solver for when the support outgrows it, and a small matrix
    never repays the time that takes to compile. If it is wide, columns still join a few at a time.
    """
    if n <= _MOST_COLUMNS_AT_ONCE:
        return 0
    if m * n <= _SMALL_MATRIX:
        return n if n >= 2 * m else 0
    return min(n // 2, max(256, min(n // 16, 3 * m // 2)))
