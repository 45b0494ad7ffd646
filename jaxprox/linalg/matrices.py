"""The only code that touches A: its products, its columns, their moments and their Gram matrix.

A NumPy or SciPy matrix is handled by its own library, and compiles nothing. A JAX one stays where
it is. An index of columns holds none twice. Under a trace, one that is out of range is no column.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

from jaxprox._arrays import (
    adjoint,
    adjoint_product,
    matmul,
    positions,
    scrambled,
    squared,
    weighted,
)
from jaxprox._inputs import PyTree
from jaxprox._jax.indexing import take_columns
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.phases import Array
from jaxprox.linalg.means import centre, entry_or_mean, heaviest, mean, or_ones
from jaxprox.linalg.padding import padded, rounded_up

_CACHED_ENTRIES, _LARGEST_COPY = 2**17, 2**20
MOST_DENSIFIED = 2**22
_SMALL_GRAM = 512
"""On the host such a Gram matrix always serves, since it keeps the rows out of every shape."""
_SHORT_SUM = 256
"""A sum of this many terms rounds too little to be worth taking in blocks."""


class Operator(abc.ABC):
    @abc.abstractmethod
    def times(self, x: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def adjoint_times(self, r: PyTree) -> PyTree: ...

    def predict(self, x: PyTree) -> PyTree:
        """`times(x)`, plus the offset that a user's function may have."""
        return self.times(x)

    def careful_adjoint(self, r: PyTree) -> tuple[PyTree, int] | None:
        """`adjoint_times(r)` by shorter sums, and their length, if that is worth its time."""
        return None


class Matrix(Operator):
    """The `shares` of its rows are weights that add up to 1."""

    shape: tuple[int, ...]

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    @abc.abstractmethod
    def largest_gram(self) -> int:
        """The most columns whose Gram matrix is worth its time and its memory."""

    @abc.abstractmethod
    def column_squares(self, weights: Array | None) -> Array:
        """The weighted sum of squares of each column."""

    @abc.abstractmethod
    def columns_at(self, index: Array, wanted: Array | None = None) -> tuple["Matrix", Any]:
        """The columns at `index`, and whether all fit. Those not `wanted` may be left empty.

        Under a trace, they are dense unless `wanted` is given.
        """

    @abc.abstractmethod
    def gram(self, weights: Array | None, shares: Array | None) -> Array:
        """The weighted inner products of the columns, less their means if there are `shares`."""

    @abc.abstractmethod
    def shifted(self, shares: Array) -> tuple["Matrix", Array]:
        """The columns less about their means, where that fills no gap, and what was taken off."""

    def padded(self, m: int, n: int) -> "Matrix":
        """A matrix of the host with more rows and columns, in a form that `jit` takes."""
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Dense(Matrix):
    A: Array

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    @property
    def largest_gram(self) -> int:
        """From twice as many columns as rows, a product with A and its adjoint is cheaper."""
        return max(2 * len(self.A) - 1, _SMALL_GRAM * isinstance(self.A, np.ndarray))

    def times(self, x: Array) -> Array:
        return matmul(self.A, x)

    def adjoint_times(self, r: Array) -> Array:
        return adjoint_product(self.A, r)

    def column_squares(self, weights: Array | None) -> Array:
        if weights is None and isinstance(self.A, np.ndarray) and np.isrealobj(self.A):
            return np.einsum("ij,ij->j", self.A, self.A)
        weights = or_ones(weights, self.A)
        size = _CACHED_ENTRIES // self.shape[1]
        return self._sum_over_rows(lambda A, w: matmul(w, squared(A)), weights, size)

    def careful_adjoint(self, r: Array) -> tuple[Array, int] | None:
        if not self.shape[1] <= _SHORT_SUM < len(r) or may_be_sharded(self.A):
            return None
        size = int(len(r) ** 0.5) + 8
        return self._sum_over_rows(adjoint_product, r, size), 2 * size

    def _sum_over_rows(self, term: Callable[[Array, Array], Array], v: Array, size: int) -> Array:
        """Sums `term(A, v)` over blocks of rows, which saves a copy of A, and some rounding."""
        size = max(size, 4)
        count, rest = divmod(len(v), size)
        if count < 2 or may_be_sharded(self.A):  # A slice of rows would gather them all.
            return term(self.A, v)
        first = term(self.A[:rest], v[:rest])
        if isinstance(self.A, np.ndarray):
            starts = range(rest, len(v), size)
            return sum((term(self.A[i : i + size], v[i : i + size]) for i in starts), first)

        def add(i: Array, total: Array) -> Array:
            blocks = (lax.dynamic_slice_in_dim(a, rest + i * size, size) for a in (self.A, v))
            return total + term(*blocks)

        return lax.fori_loop(0, count, add, first)

    def dense_columns(self, index: Array) -> Array:
        if isinstance(self.A, np.ndarray):
            return self.A.take(index, 1)
        n = self.shape[1]
        return jnp.where(index[None] < n, take_columns(self.A, jnp.minimum(index, n - 1)), 0)

    def columns_at(self, index: Array, wanted: Array | None = None) -> tuple[Matrix, Any]:
        return Dense(self.dense_columns(index)), True

    def gram(self, weights: Array | None, shares: Array | None) -> Array:
        means = None if shares is None else mean(self.A, shares)

        def term(A: Array, w: Array) -> Array:
            A = A if means is None else A - means[None]
            if weights is not None and isinstance(A, np.ndarray):  # Symmetry halves NumPy's work.
                A = A * w[:, None] ** 0.5
                return adjoint(A) @ A
            return matmul(adjoint(A), A if weights is None else weighted(w, A))

        size = max(_LARGEST_COPY // self.shape[1], self.shape[1])
        return self._sum_over_rows(term, or_ones(weights, self.A), size)

    def shifted(self, shares: Array) -> tuple[Matrix, Array]:
        shifts = centre(self.A, shares)
        return Dense(self.A - shifts[None]), shifts

    def padded(self, m: int, n: int) -> Matrix:
        return Dense(padded(self.A, m, n))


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
        return min(_SMALL_GRAM // 2, MOST_DENSIFIED // self.shape[0], 2 * self.shape[0] - 1)

    def times(self, x: Array) -> Array:
        return _spread(self.data, x, self.columns, self.rows, self.shape[0])

    def adjoint_times(self, r: Array) -> Array:
        return _spread(jnp.conj(self.data), r, self.rows, self.columns, self.shape[1])

    def column_squares(self, weights: Array | None) -> Array:
        weights = jnp.ones(self.shape[0], self.data.real.dtype) if weights is None else weights
        return _spread(squared(self.data), weights, self.rows, self.columns, self.shape[1])

    def dense_columns(self, index: Array) -> Array:
        out = jnp.zeros((self.shape[0], len(index)), self.data.dtype)
        return out.at[self.rows, self._places(index, index >= 0)].add(self.data, mode="drop")

    def _places(self, index: Array, wanted: Array) -> Array:
        """Where each entry's column is in `index`, or `len(index)` if it is not wanted."""
        size = len(index)
        places = jnp.where(wanted, jnp.arange(size, dtype=jnp.int32), size)
        places = jnp.full(self.shape[1], size, jnp.int32).at[index].set(places, mode="drop")
        return places.at[self.columns].get(mode="fill", fill_value=size)

    def columns_at(self, index: Array, wanted: Array | None = None) -> tuple[Matrix, Any]:
        (m, n), size = self.shape, len(index)
        if wanted is None:
            return Dense(self.dense_columns(index)), True
        places = self._places(index, wanted)
        room = min(len(self.data), 2 * len(self.data) * size // n + 1)
        entries = positions(places < size, room)
        data, rows, columns = (
            a.at[entries].get(mode="fill", fill_value=0) for a in (self.data, self.rows, places)
        )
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
        data = self.data - shifts.at[self.columns].get(mode="fill", fill_value=0)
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
        return max(int((2 * self.A.nnz) ** 0.5), 2 * _SMALL_GRAM)

    def times(self, x: Array) -> Array:
        return self.A @ x

    def adjoint_times(self, r: Array) -> Array:
        return (self.A.T @ r.conj()).conj()

    def column_squares(self, weights: Array | None) -> Array:
        squares = self._holding(squared(self.A.data))
        return squares.sum(0) if weights is None else squares.T @ weights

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
        counted, shifts = shares > 0, np.zeros(self.shape[1], self.dtype)
        long = np.flatnonzero(np.diff(self.A.indptr) >= counted.sum())
        full = long[np.diff(self.A[:, long][counted].indptr) == counted.sum()]
        if not len(full):
            return self, shifts
        shifts[full] = centre(self.A[:, full].toarray(), shares)
        data = self.A.data - np.repeat(shifts, np.diff(self.A.indptr))
        return Compressed(self._holding(data)), shifts

    def padded(self, m: int, n: int) -> Matrix:
        A, room = self.A.tocoo(), rounded_up(self.A.nnz, 1, self.A.nnz)
        rows, columns = (padded(i.astype(np.int32), room, fill=max(m, n)) for i in A.coords)
        return Sparse(padded(A.data, room), rows, columns, (m, n))

    def _holding(self, data: Any) -> Any:
        return scipy.sparse.csc_array((data, self.A.indices, self.A.indptr), self.shape)


class Function(Operator):
    def __init__(
        self, function: Callable[[PyTree], PyTree], x: PyTree, y: PyTree, name: str = "A"
    ) -> None:
        self._function, self._x, self._y, self._name = function, x, y, name

    def predict(self, x: PyTree) -> PyTree:
        return optax.tree.cast_like(self._function(x), self._y)

    def times(self, x: PyTree) -> PyTree:
        return jax.jvp(self.predict, (optax.tree.zeros_like(x),), (x,))[1]

    def adjoint_times(self, r: PyTree) -> PyTree:
        try:
            (out,) = jax.linear_transpose(self.predict, self._x)(optax.tree.conj(r))
        except (NotImplementedError, AssertionError) as error:
            raise ValueError(
                f"{self._name} must be linear, in operations that JAX can transpose; a smooth term "
                "that is not can go in jp.Smooth."
            ) from error
        return optax.tree.conj(out)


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
