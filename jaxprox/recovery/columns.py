"""A matrix as the search sees it: weighted, centred, and with columns of unit length."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox._arrays import matmul, power_of_two, squared, taken, weighted
from jaxprox.linalg import matrices

_NEGLIGIBLE = 2.0**-10
_LARGEST_LEFTOVER = 0.01
"""Centring a constant of 1,000 in float32 can leave 0.001."""
_SPARSE_BATCH = 8


@dataclasses.dataclass(frozen=True)
class Columns:
    """The index `n`, one past the last column, stands for no column."""

    matrix: matrices.Dense | matrices.Sparse
    squares: Array
    """The squared length of each column."""
    ridge: Array
    """The ridge of each column, in these units."""
    rounding: Array
    """The length of each column's rounding error."""
    constant: Array | None = None
    """A unit vector that is still to be projected out of the columns, for the intercept."""
    factors: Array | None = None
    """A factor for each row, which is still to be applied."""

    @property
    def n(self) -> int:
        return len(self.squares)

    def take(self, index: Array) -> Array:
        """The columns at `index`, as a dense matrix."""
        block = self.matrix.dense_columns(index)
        return self.centred(block if self.factors is None else weighted(self.factors, block))

    def centred(self, block: Array) -> Array:
        if self.constant is not None:
            constant = self.constant.astype(block.dtype)
            for _ in range(2):  # The second pass removes the rounding of a large mean.
                block -= constant[:, None] * matmul(constant, block)[None]
        return block

    def products(self, vectors: Array) -> Array:
        """The inner product of each row of `vectors`, which must be centred, with each column."""
        vectors = jnp.conj(vectors)
        if self.factors is not None:
            vectors *= self.factors[None].astype(vectors.dtype)
        if isinstance(self.matrix, matrices.Dense):
            return matmul(vectors, self.matrix.A)
        product = self.matrix.adjoint_times
        return jnp.conj(lax.map(product, jnp.conj(vectors), batch_size=_SPARSE_BATCH))

    def restricted(self, index: Array) -> "Columns":
        rounding = self.rounding.at[index].get(mode="fill", fill_value=1)
        return Columns(
            matrices.Dense(self.take(index)),
            taken(self.squares, index),
            taken(self.ridge, index),
            rounding,
        )

    def reweighted(self, factors: Array, constant: Array | None) -> Self:
        """Real columns with each row times a factor. `constant` is the intercept's column."""
        squares = self.matrix.column_squares(factors**2)
        if constant is not None:
            constant = factors * constant / jnp.linalg.norm(factors * constant)
            squares -= self.matrix.adjoint_times(factors * constant) ** 2
        rounding = self.rounding * factors.max()
        return dataclasses.replace(
            self, squares=squares, rounding=rounding, constant=constant, factors=factors
        )


class Units(NamedTuple):
    """What `standardised` found out about each column."""

    powers: Array
    """A power of two that is about its largest entry. Dividing by it is exact."""
    lengths: Array
    """What it was divided by after that."""
    means: Array
    """Its mean, divided by that power."""
    offsets: Array
    """The share of its length that lies in its mean."""
    finite: Array


def standardised(
    A: Array | BCOO, weights: Array, intercept: bool, ridge: Array
) -> tuple[Columns, Units]:
    """A column that holds nothing but rounding errors becomes zero."""
    entries = _SparseEntries(A) if isinstance(A, BCOO) else _DenseEntries(A)
    eps, root, total = float(jnp.finfo(A.dtype).eps), jnp.sqrt(weights), weights.sum()
    counted = entries.by_row(weights) > 0
    sizes = jnp.where(counted, jnp.abs(entries.values), 0)
    peaks = entries.largest(jnp.where(jnp.isfinite(entries.values), sizes, jnp.inf))
    finite, powers = jnp.isfinite(peaks).all(), power_of_two(peaks)

    def scaled(shifts: Array) -> Array:
        values = entries.values * entries.by_column(1 / powers) - entries.by_column(shifts)
        return jnp.where(finite & counted, values, 0)

    # The moments are taken about a first estimate of the mean, as a column may have an offset.
    shares = (weights / total).astype(A.dtype)
    shifts = jnp.where(finite, entries.shifts(shares) / powers.astype(A.dtype), 0)
    deviations = entries.matrix(scaled(shifts))
    means = jnp.conj(deviations.adjoint_times(shares))
    spreads = jnp.sqrt(jnp.maximum(deviations.column_squares(weights / total) - squared(means), 0))
    means += shifts
    raw = jnp.hypot(jnp.abs(means), spreads)
    constant = spreads <= 2 * eps * raw
    if intercept:
        empty = constant
    else:
        empty = (raw == 0) | _left_by_centring(constant, means, spreads, powers)
    norms = jnp.where(empty, 0, (spreads if intercept else raw) * jnp.sqrt(total))
    prior = jnp.minimum(jnp.sqrt(ridge) / powers, jnp.finfo(powers.dtype).max)
    lengths = jnp.where(empty, 1, jnp.hypot(norms, prior))

    values = scaled(shifts if intercept else 0 * shifts) * entries.by_row(root).astype(A.dtype)
    columns = Columns(
        matrix=entries.matrix(values * entries.by_column(jnp.where(empty, 0, 1 / lengths))),
        squares=(norms / lengths) ** 2,
        ridge=jnp.where(empty, 0, (prior / lengths) ** 2),
        rounding=jnp.where(empty, 1, rounding_error(len(weights), raw * total**0.5 / lengths, eps)),
        constant=root / total**0.5 if intercept else None,
    )
    offsets = jnp.where(empty, 0, jnp.abs(means) / raw)
    return columns, Units(powers, lengths, means, offsets, finite)


def rounding_error(m: int, uncentred: Array, eps: float) -> Array:
    """That of a unit column: from storing it before it was centred, and from sums over m rows."""
    return eps * (uncentred + 2 + m**0.5 / 16)


def _left_by_centring(constant: Array, means: Array, spreads: Array, powers: Array) -> Array:
    """Centring leaves a constant column a tiny constant, which would pass for an intercept."""
    centred = ~constant & (jnp.abs(means) <= _NEGLIGIBLE * spreads)
    table_is_centred = centred.any() & (2 * centred.sum() >= (~constant).sum())
    level, least = jnp.abs(means) * powers, jnp.where(centred, spreads * powers, jnp.inf).min()
    ones = jnp.abs(level - 1) < _NEGLIGIBLE
    return constant & table_is_centred & (level < _LARGEST_LEFTOVER * least) & ~ones


class _DenseEntries:
    def __init__(self, A: Array) -> None:
        self.values = A

    def by_row(self, a: Array) -> Array:
        return a[:, None]

    def by_column(self, a: Array) -> Array:
        return a[None].astype(self.values.dtype)

    def largest(self, sizes: Array) -> Array:
        return sizes.max(0)

    def shifts(self, shares: Array) -> Array:
        return matmul(shares, self.values)

    def matrix(self, values: Array) -> matrices.Dense:
        return matrices.Dense(values)


class _SparseEntries:
    def __init__(self, A: BCOO) -> None:
        self.values, self.shape = A.data, A.shape
        self.rows, self.columns = A.indices.T

    def by_row(self, a: Array) -> Array:
        return taken(a, self.rows)

    def by_column(self, a: Array) -> Array:
        return taken(a, self.columns).astype(self.values.dtype)

    def largest(self, sizes: Array) -> Array:
        return jnp.zeros(self.shape[1], sizes.dtype).at[self.columns].max(sizes, mode="drop")

    def shifts(self, shares: Array) -> Array:
        """Only a column with no gaps can be shifted, and only such a one needs it."""
        counted = (shares != 0).astype(jnp.int32)
        counts = self.matrix((self.values != 0).astype(jnp.int32)).adjoint_times(counted)
        means = jnp.conj(self.matrix(self.values).adjoint_times(shares))
        return jnp.where(counts == counted.sum(dtype=jnp.int32), means, 0)

    def matrix(self, values: Array) -> matrices.Sparse:
        return matrices.Sparse(values, self.rows, self.columns, self.shape)
