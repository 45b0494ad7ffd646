"""Answers a solver's questions for a loss that is a sum over the rows of `A @ x`.

The intercept is minimised out, so a solver never sees it: it only removes a weighted mean from each
vector of rows.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox import _arrays
from jaxprox._arrays import (
    matmul,
    namespace,
    weighted,
)
from jaxprox._inputs import PyTree
from jaxprox._jax.reductions import length_of, sums
from jaxprox.linalg import diagonals, matrices, sparse, spectra
from jaxprox.linalg.classes import Chances, ClassProducts
from jaxprox.linalg.hessians import Gram, Hessian, Products
from jaxprox.linalg.means import mean, or_ones, shares_of
from jaxprox.losses.formulas import Fit, Formulas
from jaxprox.losses.interface import Expansion, Objective, Rounding

_QUICK_SVD = 256
"""With more rows than this, Lanczos's bound on kappa is the faster for a wide matrix."""


class Regression(Objective):
    rho: Array

    def __init__(
        self,
        formulas: Callable[[PyTree, Array | None, bool], Formulas],
        A: Any,
        x: PyTree,
        y: PyTree,
        intercept: bool,
        weights: Array | None,
        ridge: Array | None,
        known: tuple[Array | None, Array | None],
    ) -> None:
        self._formulas, self.formulas = formulas, formulas(y, weights, intercept)
        self.like, self.y, self.weights, self.ridge = x, y, weights, ridge
        self.has_intercept, self.quadratic = intercept, self.formulas.quadratic
        self.xp, self.dtype = namespace(*jax.tree.leaves(x)), _arrays.tree_dtype(x)
        self.rho = self.xp.zeros((), self.dtype) if ridge is None else ridge
        if known[0] is not None:
            self.rho = self.xp.maximum(self.rho, known[0])
        self.has_kinks = self.formulas.has_kinks
        self.has_gram = self.quadratic or np.ndim(y) == 1
        self._kappa, self._shifts, self._origin = known[1], None, None
        self.A: Any
        if callable(A):
            self.A = matrices.Function(A, x, y)
        else:
            self.A = sparse.stored(A)
            if intercept:  # A column such as a date would lose its digits in every product.
                self.A, self._shifts = self.A.shifted(shares_of(or_ones(weights, y)))
            self.matrix = self.A

    def prepared(self) -> Self:
        other = copy.copy(self)
        if self.matrix is not None:
            other.scales = self._per_entry(self.steepest().diagonal())
        return other

    def for_response(self, y: Array) -> Self:
        """A copy for another y of the same shape, which shares all that was done with A."""
        other = copy.copy(self)
        other.y, other.formulas = y, self._formulas(y, self.weights, self.has_intercept)
        return other

    def about(self, origin: PyTree) -> Self:
        other = self.for_response(optax.tree.sub(self.y, self.A.times(origin)))
        other._origin = origin
        return other

    def value(self, x: PyTree) -> Array:
        return self._value(self.formulas.fit(self.A.predict(x)), x)

    def gradient(self, x: PyTree) -> PyTree:
        return self._pulled_back(self.formulas.fit(self.A.predict(x)).slope, x)

    def expand(self, x: PyTree) -> Expansion:
        fit = self.formulas.fit(self.A.predict(x))
        plain = self.quadratic and self.weights is None  # Its value may be out of range.
        size = fit.value if fit.size is None else fit.size
        residual = length_of(fit.slope) if plain else (2 * size) ** 0.5
        gradient = self._pulled_back(fit.slope, x)
        return Expansion(x, self._value(fit, x), gradient, residual, fit)

    def _pulled_back(self, slope: PyTree, x: PyTree) -> PyTree:
        """The gradient. Its rounding must not pull along what all classes share, which is flat."""
        gradient = self.A.adjoint_times(slope)
        if not self.has_gram and self.matrix is not None:
            gradient = gradient - gradient.mean(1, keepdims=True)
        return self._with_ridge(gradient, x)

    def _value(self, fit: Fit, x: PyTree) -> Array:
        if self.ridge is None:
            return fit.value
        x = self._from_zero(x)
        return fit.value + self.ridge.astype(fit.value.dtype) * _arrays.inner(x, x) / 2

    def hessian(self, at: Expansion) -> Hessian:
        curvature = self.weights if self.quadratic else at.rows.curvature
        if not isinstance(curvature, Chances):
            return self._products(curvature)
        inverse = curvature.inverse_of_sum() if self.has_intercept else None
        return ClassProducts(self.A, curvature, inverse, self.ridge)

    def cautious(self, at: Expansion, caution: Array | float) -> Expansion:
        return at._replace(rows=at.rows._replace(curvature=at.rows.cautious_curvature(caution)))

    def scales_near(self, at: Expansion) -> Array:
        return self.scales if self.formulas.is_bounded else math.e * self.diagonal(at)

    def volatility(self, at: Expansion) -> Array | float:
        return at.rows.volatility

    def diagonal(self, at: Expansion) -> PyTree:
        if self.matrix is None:
            return diagonals.estimate(self.hessian(at), self.like)
        return self._per_entry(self.hessian(at).diagonal())

    def intercept(self, x: PyTree) -> Array | None:
        b = self.formulas.fit(self.A.predict(x)).intercept if self.has_intercept else None
        b = b if b is None or self._shifts is None else b - matmul(self._shifts, x)
        return b if b is None or self.has_gram else b - b.mean()  # Classes can share any level.

    def hessian_on(self, at: Expansion, rows: Array | None) -> Gram | Products:
        products = self.hessian(at)
        products = products if rows is None else products.on_columns(rows)[0]
        small = products.A.shape[1] <= self.A.largest_gram if self.has_gram else products.is_small
        return products.gram() if small else products

    def rounding(self, at: Expansion, x_error: PyTree) -> Rounding:
        eps, fit = float(jnp.finfo(self.dtype).eps), at.rows
        curvature = fit.curvature if self.has_gram else fit.curvature.diagonal().sum(1)
        columns, length = self._column_norms(curvature)
        prediction = length(at.x) + self.formulas.grain(fit)
        if fit.intercept is not None and curvature is not None:
            prediction += abs(fit.intercept).max() * curvature.sum() ** 0.5
        slope = fit.slope
        if self.weights is not None:
            slope = weighted(self.xp.where(self.weights > 0, self.weights**-0.5, 0), slope)
        gradient, n_terms, residual = at.gradient, optax.tree.size(slope), length_of(slope)
        if careful := self.A.careful_adjoint(fit.slope):
            gradient, n_terms = self._with_ridge(careful[0], at.x), careful[1]
        # Rounding errors add up as a random walk does. A term can also be lost to underflow.
        relative = (1 + n_terms**0.5 / 8) * eps
        underflow = n_terms * float(jnp.finfo(self.dtype).tiny)
        entries = jax.tree.map(lambda c: relative * c * residual + underflow, columns)
        return Rounding(gradient, entries, 2 * eps * (prediction + residual) + length(x_error))

    def _column_norms(self, curvature: Array | None) -> tuple[PyTree, Callable[[PyTree], Array]]:
        """Bounds on the length of each column of A, and on that of |A| |x| by `curvature`."""
        if self.matrix is None:
            size = (self._usual_kappa() / self.formulas.usual_curvature) ** 0.5
            columns = jax.tree.map(lambda a: self.xp.full(a.shape, size), self.like)
            n = optax.tree.size(self.like)
            return columns, lambda x: (4 + n**0.5) * size * _arrays.norm(x)
        squares = local = self.scales / self.formulas.usual_curvature
        if self.has_intercept and not isinstance(self.A, matrices.Dense):  # It is not centred.
            squares = local = squares + self._per_entry(self.A.column_squares(self.weights))
        if not self.quadratic:
            local = self.A.column_squares(curvature) + (0 if self.ridge is None else self.ridge)
        return squares**0.5, lambda x: sums(weighted(local**0.5, abs(x)))[0]

    def repeated_gradient(self) -> Callable[[PyTree], PyTree]:
        dense = isinstance(self.A, matrices.Dense)
        if not (self.quadratic and dense and len(self.like) <= self.A.largest_gram):
            return self.gradient
        gram = self.steepest().gram()
        at_zero = self.A.adjoint_times(self.formulas.fit(jnp.zeros_like(self.y)).slope)
        at_zero = at_zero if self._origin is None else self._with_ridge(at_zero, 0 * at_zero)
        return lambda x: gram(x) + at_zero

    def kappa(self) -> Array | None:
        return self._usual_kappa() if self.formulas.is_bounded else None

    def _usual_kappa(self) -> Array:
        if self._kappa is not None:
            return self._kappa
        if self.matrix is not None and _QUICK_SVD < self.A.shape[0] < self.A.shape[1]:
            return spectra.upper_bound(self.steepest(), self.like)
        return self.greatest_curvature()

    def greatest_curvature(self) -> Array:
        if not isinstance(self.A, matrices.Dense):
            return spectra.upper_bound(self.steepest(), self.like)
        out = self.formulas.usual_curvature * spectra.greatest(self.effective_matrix())
        return out if self.ridge is None else out + self.ridge

    def least_curvature(self) -> Array:
        dense = isinstance(self.A, matrices.Dense)
        if not (self.quadratic and dense and self.A.shape[0] >= self.A.shape[1]):
            return self.rho
        least = spectra.extremes(self.effective_matrix())[0]
        least = least if self.ridge is None else least + self.ridge
        return jnp.where(least < self.rho, self.rho, least)

    def effective_matrix(self) -> Array:
        """The dense matrix that has the intercept and the weights built in."""
        if isinstance(self.A, matrices.Dense):
            A = self.A.A
        else:
            A = self.A.dense_columns(self.xp.arange(self.A.shape[1], dtype=np.int32))
        shares = self._products(self.weights).shares
        A = A if shares is None else A - mean(A, shares)[None]
        return A if self.weights is None else weighted(_arrays.safe_sqrt(self.weights), A)

    def steepest(self) -> Hessian:
        """The Hessian if each row had its usual curvature, which is the most if there is a most."""
        if self.quadratic:
            return self._products(self.weights)
        return self._products(self.formulas.usual_curvature * or_ones(self.weights, self.y))

    def _products(self, curvature: Array | None) -> Products:
        shares = shares_of(or_ones(curvature, self.y)) if self.has_intercept else None
        return Products(self.A, curvature, shares, self.ridge)

    def _with_ridge(self, gradient: PyTree, x: PyTree) -> PyTree:
        if self.ridge is None:
            return gradient
        return _arrays.add_scaled(gradient, self.ridge, self._from_zero(x))

    def _from_zero(self, x: PyTree) -> PyTree:
        return x if self._origin is None else optax.tree.add(x, self._origin)

    def _per_entry(self, per_row: Array) -> Array:
        return weighted(per_row, self.xp.ones(self.like.shape, self.dtype))
