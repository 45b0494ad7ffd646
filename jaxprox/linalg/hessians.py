"""A Hessian in each of its forms. Calling one gives its product with a move of the unknown."""

from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import (
    UNUSED,
    add_scaled,
    adjoint_product,
    namespace,
    placed,
    plus_diagonal,
    squared,
    taken,
    weighted,
)
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import largest_in_any_lane
from jaxprox.linalg.means import mean
from jaxprox.linalg.padding import padded, rounded_up

Hessian: TypeAlias = Any
"""One of the classes here, or any function of a move."""

_FEWEST_ROWS = 256
_CANCELLATION = 128
"""A variance within this many roundings of the mean square is that of a constant column."""


class Gram(NamedTuple):
    matrix: Array

    def __call__(self, v: Array) -> Array:
        if v.ndim == 1 and v.size <= 4:  # A library call for each tiny product would dominate.
            first = self.matrix[:, 0] * v[0]
            return sum((self.matrix[:, j] * v[j] for j in range(1, v.size)), first)
        # With v on the left, a sweep's lanes share one product.
        return adjoint_product(self.matrix, v)

    def diagonal(self) -> Array:
        return self.matrix.diagonal().real

    def padded(self, n: int, m: int | None = None) -> "Gram":
        return Gram(padded(self.matrix, n, n))


class Products(NamedTuple):
    """A^H C A plus a ridge, where C holds the curvature of each row. None is 1, or no ridge."""

    A: Any
    curvature: Array | None
    shares: Array | None
    """If there is an intercept, the weights of the mean that it takes out of the rows."""
    ridge: Array | None

    def __call__(self, v: PyTree) -> PyTree:
        rows = self.A.times(v)
        if self.shares is not None:
            rows = rows - mean(rows, self.shares)[None]
        out = self.A.adjoint_times(
            rows if self.curvature is None else weighted(self.curvature, rows)
        )
        return out if self.ridge is None else add_scaled(out, self.ridge, v)

    def diagonal(self) -> Array:
        """If A is a `Matrix`, as for all below."""
        out = self.A.column_squares(self.curvature)
        if self.shares is not None:
            total = len(self.shares) if self.curvature is None else self.curvature.sum()
            means = self.A.adjoint_times(self.shares.astype(self.A.dtype))
            spread, eps = out - total * squared(means), float(jnp.finfo(out.dtype).eps)
            out = namespace(out).where(spread > _CANCELLATION * eps * out, spread, out)
        return out if self.ridge is None else out + self.ridge

    def gram(self) -> Gram:
        out = self.A.gram(self.curvature, self.shares)
        return Gram(out if self.ridge is None else plus_diagonal(out, self.ridge))

    def on_columns(self, index: Array, wanted: Array | None = None) -> tuple["Products", Any]:
        columns, fits = self.A.columns_at(index, wanted)
        return self._replace(A=columns), fits

    def padded(self, n: int, m: int | None = None) -> "Products":
        """With n columns, and with m rows or a rounded number of them."""
        m = m or padded_rows(self.A, n)
        curvature, shares = (
            a if a is None else padded(a, m) for a in (self.curvature, self.shares)
        )
        return Products(self.A.padded(m, n), curvature, shares, self.ridge)


def padded_rows(A: Any, n: int) -> int:
    return rounded_up(A.shape[0], _FEWEST_ROWS, A.shape[0] * n)


class Embedded(NamedTuple):
    """A Hessian that need be right only in some `rows` of the unknown, and for moves in them."""

    rows: Array
    part: Hessian
    whole: Hessian = None
    """It serves under a trace, where the rows that are needed may be more than `rows` can hold."""
    outgrown: Array = UNUSED

    def __call__(self, v: Array) -> Array:
        def in_part(v: Array) -> Array:
            return placed(self.part(taken(v, self.rows)), self.rows, len(v))

        if self.whole is None:
            return in_part(v)
        return lax.cond(largest_in_any_lane(self.outgrown), lambda v: self.whole(v), in_part, v)
