"""A matrix as the search sees it: weighted, centred, and with columns of unit length."""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxprox._arrays import (
    matmul,
    namespace,
    noise_at,
    power_of_two,
    squared,
    taken,
    weighted,
)
from jaxprox.linalg.matrices import Dense, Matrix

_NEGLIGIBLE = 2.0**-10
_LARGEST_LEFTOVER = 0.01
"""Centring a constant of 1,000 in float32 can leave 0.001."""


class Columns(NamedTuple):
    """`scales`, `factors` and `constant` are yet to be applied, so a sparse matrix stays sparse."""

    matrix: Matrix
    squares: Array
    """The squared length of each column."""
    ridge: Array | None
    """The ridge of each column, in these units."""
    rounding: Array
    """The length of each column's rounding error."""
    scales: Array | None = None
    """A factor for each column."""
    factors: Array | None = None
    """A factor for each row."""
    constant: Array | None = None
    """The intercept's column, as a unit vector that is projected out."""
    include: Array | None = None
    """Marks those that every subset holds."""

    @property
    def n(self) -> int:
        return len(self.squares)

    def take(self, index: Array) -> Array:
        """The columns at `index`, as a dense matrix."""
        scales = None if self.scales is None else taken(self.scales, index)
        return self._finished(_times_columns(self.matrix.dense_columns(index), scales))

    def whole(self) -> Array:
        assert isinstance(self.matrix, Dense)
        return self._finished(_times_columns(self.matrix.A, self.scales))

    def times(self, vectors: Array) -> Array:
        """The sum of the columns for each row of coefficients, as a row."""
        return self._finished(self.matrix.times(_times_columns(vectors, self.scales).T)).T

    def products(self, vectors: Array) -> Array:
        """The inner product of each row of `vectors`, which must be centred, with each column."""
        products = self.matrix.left_times(_times_columns(vectors.conj(), self.factors))
        return _times_columns(products, self.scales)

    def centred(self, block: Array) -> Array:
        if self.constant is not None:
            constant = self.constant.astype(block.dtype)
            for _ in range(2):  # The second pass removes the rounding of a large mean.
                block = block - constant[:, None] * matmul(constant, block)[None]
        return block

    def _finished(self, block: Array) -> Array:
        return self.centred(block if self.factors is None else weighted(self.factors, block))

    def restricted(self, index: Array) -> "Columns":
        ridge = None if self.ridge is None else taken(self.ridge, index)
        squares, rounding = taken(self.squares, index), taken(self.rounding, index, 1)
        return Columns(Dense(self.take(index)), squares, ridge, rounding)

    def reweighted(self, factors: Array) -> Self:
        """Real columns, with each row times one more factor."""
        assert self.scales is not None
        rows = factors if self.factors is None else factors * self.factors
        squares, constant = self.matrix.column_squares(rows**2), self.constant
        if constant is not None:
            constant = factors * constant / squared(factors * constant).sum() ** 0.5
            squares -= self.matrix.adjoint_times(rows * constant) ** 2
        return self._replace(
            squares=squares * self.scales**2,
            rounding=self.rounding * factors.max(),
            factors=rows,
            constant=constant,
        )

    def noise(self, seed: Array | int, count: int = 1) -> Array:
        """Rows of a pseudo-random number for each column. Empty columns change no other's."""
        xp = namespace(self.squares)
        ranks = xp.cumsum(self.squares > 0, dtype=np.int32)
        index = xp.arange(count, dtype=np.int32)[:, None] * ranks[-1] + ranks[None] - 1
        return noise_at(index, seed, self.squares.dtype)


def _times_columns(block: Array, factors: Array | None) -> Array:
    return block if factors is None else block * factors[None].astype(block.dtype)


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
    A: Matrix, weights: Array, even: bool, intercept: bool, ridge: Array | None
) -> tuple[Columns, Units]:
    """A column that holds nothing but rounding errors becomes zero, and so does a bad matrix.

    If the weights are `even`, they are all 1.
    """
    xp, eps, total = namespace(weights), float(np.finfo(A.dtype).eps), weights.sum()
    peaks, shares = A.column_peaks(weights > 0), weights / total
    finite, powers = xp.isfinite(peaks).all(), power_of_two(peaks)
    A = A.scaled(1 / powers, (weights > 0) & finite)

    deviations, means, spreads = _moments(A, shares)
    raw = xp.hypot(abs(means), spreads)
    empty = spreads <= 2 * eps * raw
    if not intercept:
        empty = (raw == 0) | _left_by_centring(empty, means, spreads, powers)
    norms = xp.where(empty, 0, (spreads if intercept else raw) * total**0.5)
    prior = 0 if ridge is None else xp.minimum(ridge**0.5 / powers, np.finfo(powers.dtype).max)
    lengths = xp.where(empty, 1, xp.hypot(norms, prior))

    columns = Columns(
        matrix=deviations if intercept else A,
        squares=(norms / lengths) ** 2,
        ridge=None if ridge is None else xp.where(empty, 0, (prior / lengths) ** 2),
        rounding=xp.where(empty, 1, rounding_error(weights, raw * total**0.5 / lengths)),
        scales=xp.where(empty, 0, 1 / lengths),
        factors=None if even else weights**0.5,
        constant=shares**0.5 if intercept else None,
    )
    return columns, Units(powers, lengths, means, xp.where(empty, 0, abs(means) / raw), finite)


def _moments(A: Matrix, shares: Array) -> tuple[Matrix, Array, Array]:
    """The columns less any large offset, and their means and standard deviations."""
    xp = namespace(shares)

    def about(deviations: Matrix, shifts: Array | int) -> tuple[Matrix, Array, Array]:
        means = deviations.adjoint_times(shares.astype(A.dtype)).conj()
        spreads = xp.maximum(deviations.column_squares(shares) - squared(means), 0) ** 0.5
        return deviations, means + shifts, spreads

    # The host saves a copy where no mean is large enough to cost a digit.
    if xp is np and (abs((plain := about(A, 0))[1]) <= plain[2]).all():
        return plain
    return about(*A.shifted(shares))


def rounding_error(weights: Array, uncentred: Array) -> Array:
    """That of a unit column: from storing it before it was centred, and from sums over the rows."""
    n_rows = (weights > 0).sum().astype(weights.dtype)
    return float(np.finfo(weights.dtype).eps) * (uncentred + 2 + n_rows**0.5 / 16)


def _left_by_centring(constant: Array, means: Array, spreads: Array, powers: Array) -> Array:
    """Centring leaves a constant column a tiny constant, which would pass for an intercept."""
    centred = ~constant & (abs(means) <= _NEGLIGIBLE * spreads)
    table_is_centred = centred.any() & (2 * centred.sum() >= (~constant).sum())
    level = abs(means) * powers
    least = namespace(means).where(centred, spreads * powers, np.inf).min()
    ones = abs(level - 1) < _NEGLIGIBLE
    return constant & table_is_centred & (level < _LARGEST_LEFTOVER * least) & ~ones
