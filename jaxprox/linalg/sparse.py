"""Sparse matrices, under a trace and on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox._arrays import (
    hosted,
    positions,
    scrambled,
    squared,
    taken,
    weighted,
)
from jaxprox.linalg.matrices import SMALL_GRAM, Dense, Matrix, magnitudes
from jaxprox.linalg.means import centre, entry_or_mean, heaviest
from jaxprox.linalg.padding import padded, rounded_up

MOST_DENSIFIED = 2**22
_VECTORS_AT_ONCE, _NEARLY_FULL = 8, 0.75


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["data", "rows", "columns"], meta_fields=["shape"]
)
@dataclasses.dataclass
class Sparse(Matrix):
    """Entries with their positions, under a trace. Those outside the shape are padding."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def largest_gram(self) -> int:
        """It takes a dense copy of those columns."""
        return min(SMALL_GRAM // 2, MOST_DENSIFIED // self.shape[0], 2 * self.shape[0] - 1)

    def times(self, x: Array) -> Array:
        return _spread(self.data, x, self.columns, self.rows, self.shape[0])

    def adjoint_times(self, r: Array) -> Array:
        return _spread(jnp.conj(self.data), r, self.rows, self.columns, self.shape[1])

    def column_squares(self, weights: Array | None) -> Array:
        weights = jnp.ones(self.shape[0], self.data.real.dtype) if weights is None else weights
        return _spread(squared(self.data), weights, self.rows, self.columns, self.shape[1])

    def column_peaks(self, rows: Array) -> Array:
        sizes = magnitudes(self.data, taken(rows, self.rows))
        return jnp.zeros(self.shape[1], sizes.dtype).at[self.columns].max(sizes, mode="drop")

    def scaled(self, factors: Array, rows: Array) -> Matrix:
        data = weighted(taken(factors, self.columns), self.data)
        return dataclasses.replace(self, data=jnp.where(taken(rows, self.rows), data, 0))

    def mapped(self, fn: Callable[[Array], Array]) -> Matrix:
        return dataclasses.replace(self, data=fn(self.data))

    def left_times(self, vectors: Array) -> Array:
        return lax.map(self.adjoint_times, vectors.conj(), batch_size=_VECTORS_AT_ONCE).conj()

    def dense_columns(self, index: Array) -> Array:
        out = jnp.zeros((self.shape[0], len(index)), self.data.dtype)
        return out.at[self.rows, self._places(index, index >= 0)].add(self.data, mode="drop")

    def _places(self, index: Array, wanted: Array) -> Array:
        """Where each entry's column is in `index`, or `len(index)` if it is not wanted."""
        size = len(index)
        places = jnp.where(wanted, jnp.arange(size, dtype=jnp.int32), size)
        places = jnp.full(self.shape[1], size, jnp.int32).at[index].set(places, mode="drop")
        return taken(places, self.columns, size)

    def columns_at(self, index: Array, wanted: Array | None = None) -> tuple[Matrix, Any]:
        (m, n), size = self.shape, len(index)
        if wanted is None:
            return Dense(self.dense_columns(index)), True
        places = self._places(index, wanted)
        room = min(len(self.data), 2 * len(self.data) * size // n + 1)
        entries = positions(places < size, room)
        data, rows, columns = (taken(a, entries) for a in (self.data, self.rows, places))
        return Sparse(data, rows, columns, (m, size)), (places < size).sum(dtype=jnp.int32) <= room

    def gram(self, weights: Array | None, shares: Array | None) -> Array:
        every = jnp.arange(self.shape[1], dtype=jnp.int32)
        return Dense(self.dense_columns(every)).gram(weights, shares)

    def shifted(self, shares: Array) -> tuple[Matrix, Array]:
        # A count of a column's entries would take one that is stored twice for one that is missing.
        tags = jnp.where(shares > 0, scrambled(jnp.arange(len(shares), dtype=jnp.uint32), 0), 0)
        found = _spread(jnp.ones_like(self.rows), tags, self.rows, self.columns, self.shape[1])
        row, means = (
            self.adjoint_times(w.astype(self.dtype)).conj() for w in (heaviest(shares), shares)
        )
        shifts = jnp.where(found == tags.sum(dtype=tags.dtype), entry_or_mean(row, means), 0)
        data = self.data - taken(shifts, self.columns)
        return dataclasses.replace(self, data=data), shifts


@dataclasses.dataclass
class Compressed(Matrix):
    """A SciPy matrix that is stored by columns."""

    A: Any

    def __post_init__(self) -> None:
        self.shape = self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    @property
    def largest_gram(self) -> int:
        return max(int((2 * self.A.nnz) ** 0.5), 2 * SMALL_GRAM)

    def times(self, x: Array) -> Array:
        return self.A @ x

    def adjoint_times(self, r: Array) -> Array:
        return (self.A.T @ r.conj()).conj()

    def column_squares(self, weights: Array | None) -> Array:
        squares = self._holding(squared(self.A.data))
        return squares.sum(0) if weights is None else squares.T @ weights

    def column_peaks(self, rows: Array) -> Array:
        return self._holding(magnitudes(self.A.data, rows[self.A.indices])).max(0).toarray().ravel()

    def scaled(self, factors: Array, rows: Array) -> Matrix:
        data = self.A.data * np.repeat(factors, np.diff(self.A.indptr))
        return Compressed(self._holding(np.where(rows[self.A.indices], data, 0)))

    def mapped(self, fn: Callable[[Array], Array]) -> Matrix:
        return Compressed(self._holding(fn(self.A.data)))

    def left_times(self, vectors: Array) -> Array:
        return (self.A.T @ vectors.T).T

    def dense_columns(self, index: Array) -> Array:
        out, inside = np.zeros((self.shape[0], len(index)), self.dtype), index < self.shape[1]
        out[:, inside] = self.A[:, index[inside]].toarray()
        return hosted(out)

    def columns_at(self, index: Array, wanted: Array | None = None) -> tuple[Matrix, Any]:
        return Compressed(self.A[:, index]), True

    def gram(self, weights: Array | None, shares: Array | None) -> Array:
        """The means come off after the products, so those are taken in double precision."""
        A = self.A.astype(np.promote_types(self.A.dtype, float))
        factors = np.ones(self.shape[0]) if weights is None else np.asarray(weights, float)
        out = (A.T.conj() @ self._holding(A.data * factors[A.indices])).toarray()
        if shares is not None and (total := factors.sum()) > 0:
            sums = A.T @ factors
            out -= np.outer(sums.conj(), sums / total)
        return out.astype(self.A.dtype)

    def shifted(self, shares: Array) -> tuple[Matrix, Array]:
        """A column with a few gaps can have a large offset too, and filling them costs little."""
        shifts = np.zeros(self.shape[1], self.dtype)
        full = np.flatnonzero(np.diff(self.A.indptr) >= _NEARLY_FULL * np.count_nonzero(shares))
        full = full[(self.A[:, full] != 0).T @ shares >= _NEARLY_FULL]
        if not len(full):
            return self, hosted(shifts)
        shifts[full] = centre(self.A[:, full].toarray(), shares)
        ones = scipy.sparse.csc_array(np.ones((self.shape[0], 1), self.dtype))
        # Copies share the indices, which SciPy would otherwise sort in place.
        return Compressed(
            (self.A - ones @ scipy.sparse.csc_array(shifts[None])).sorted_indices()
        ), hosted(shifts)

    def padded(self, m: int, n: int) -> Matrix:
        A, room = self.A.tocoo(), rounded_up(self.A.nnz, 1, self.A.nnz)
        rows, columns = (padded(i.astype(np.int32), room, fill=max(m, n)) for i in A.coords)
        return Sparse(padded(A.data, room), rows, columns, (m, n))

    def _holding(self, data: Any) -> Any:
        return scipy.sparse.csc_array((data, self.A.indices, self.A.indptr), self.shape)


def stored(A: Array | BCOO) -> Any:
    """The `Matrix` of an array, or of a list of entries."""
    if not isinstance(A, BCOO):
        return Dense(A)
    data, rows, columns = A.data, A.indices[:, 0], A.indices[:, 1]
    if isinstance(data, jax.Array):
        return Sparse(data, rows, columns, A.shape)
    rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
    if not (inside := (rows < A.shape[0]) & (columns < A.shape[1])).all():
        data, rows, columns = data[inside], rows[inside], columns[inside]
    return Compressed(scipy.sparse.csc_array((data, (rows, columns)), A.shape))


def is_best_dense(A: Any) -> bool:
    """Whether a matrix is dense, or is so small or so full that a dense copy is cheap."""
    return not isinstance(A, BCOO) or A.shape[0] * A.shape[1] <= max(MOST_DENSIFIED, 8 * A.nse)


def _spread(data: Array, v: Array, source: Array, target: Array, size: int) -> Array:
    terms = weighted(data, v.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False))
    out = jnp.zeros((size, *v.shape[1:]), v.dtype)
    return out.at[target].add(terms, mode="drop", wrap_negative_indices=False)
