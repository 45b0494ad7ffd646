"""Some columns of A in float64, less about their means, and their weighted inner products.

The host holds just those columns. A trace has a fixed number of slots, and fills only the blocks
of them that are in use. Vectors of the data's rows come with that axis last.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxprox._arrays import float64, hosted, int32, matmul, namespace
from jaxprox.linalg.matrices import Dense, Matrix
from jaxprox.linalg.sparse import Compressed

BLOCK = 64
_FEW_SLOTS = 256
_MOST_COPIED = 2**22
"""Of more entries, the host keeps no copy, and converts a block of rows at a time."""


class _Unconverted(NamedTuple):
    A: np.ndarray
    columns: np.ndarray


class Gathered(NamedTuple):
    rows: Any
    """A row for each column: an array, a SciPy matrix, or `_Unconverted`."""
    shifts: Array
    """What was taken off each."""

    def times(self, x: Array) -> Array:
        """Each row of x gives a vector of predictions."""
        parts = [_product(x, rows) for _, rows in self._blocks()]
        return parts[0] if len(parts) == 1 else hosted(np.concatenate(parts, 1))

    def adjoint_times(self, r: Array) -> Array:
        return _total(_product(r[:, some], rows.T) for some, rows in self._blocks())

    def gram(self, weights: Array | None, kinds: Array | None, start: Array, count: Array) -> Array:
        """Entry (i, j) weighs the data's rows by `weights[kinds[i]]`, or by `weights` alone.

        The host gives only the rows from `start` on.
        """
        return _total(
            _gram(rows, None if weights is None else weights[..., some], kinds, start, count)
            for some, rows in self._blocks()
        )

    def scaled(self, weights: Array, kinds: Array) -> Iterator["Gathered"]:
        """Each column times `weights[kind]`, in parts whose Gram matrices add up."""
        for some, rows in self._blocks():
            yield self._replace(rows=_weighed(rows, weights[:, some], kinds))

    def row_lengths(self, inverse: Array, index: Array, means: Array) -> Array:
        """For each of the data's rows, the length of `inverse @ (its entries - means)`."""
        parts = []
        for _, rows in self._blocks():
            rows = rows[index] if isinstance(index, np.ndarray) else rows
            moves = _product(inverse, rows) - matmul(inverse, means)[:, None]
            parts.append((moves * moves).sum(0) ** 0.5)
        return namespace(inverse).concatenate(parts)

    def _blocks(self) -> Iterator[tuple[slice, Any]]:
        if not isinstance(self.rows, _Unconverted):
            yield slice(None), self.rows
            return
        A, index = self.rows
        size = _MOST_COPIED // 8 // len(index) + 256
        for some in (slice(i, i + size) for i in range(0, len(A), size)):
            yield some, np.subtract(A[some].take(index, 1), self.shifts[None], dtype=float).T


def nothing(A: Matrix, slots: int, xp: Any) -> Gathered:
    return Gathered(xp.zeros((slots, A.shape[0])), xp.zeros(slots))


def gathered(
    A: Matrix, index: Array, shares: Array | None, old: Gathered | None, start: Array, count: Array
) -> Gathered:
    """The columns at `index`, centred if there are `shares`. Those before `start` are `old`."""
    if not isinstance(index, np.ndarray):
        return _traced(A, index, shares, old, start, count)
    if isinstance(A, Dense) and A.shape[0] * count > _MOST_COPIED:
        found = Gathered(_Unconverted(A.A, index), np.zeros(count))
        if shares is None:
            return found
        found = found._replace(shifts=float64(A.A[shares.argmax(), index]))
        return found._replace(shifts=found.shifts + found.adjoint_times(shares[None])[0])
    if isinstance(A, Compressed):
        new, shifts = Compressed(A.A[:, index[start:]].astype(float)), np.zeros(count - start)
        new, shifts = (new, shifts) if shares is None else new.shifted(shares)
        found, stack = Gathered(new.A.T, shifts), scipy.sparse.vstack
    else:
        assert isinstance(A, Dense)
        found, stack = centred(A.A.take(index[start:], 1).T, shares), np.concatenate
    if old is None or not start:
        return found
    return Gathered(stack([old.rows, found.rows]), np.concatenate([old.shifts, found.shifts]))


def centred(rows: Array, shares: Array | None) -> Gathered:
    """An entry comes off before the mean does, so that a constant column becomes exactly zero."""
    rows = rows.astype(float)
    if shares is None:
        return Gathered(rows, namespace(rows).zeros(len(rows)))
    entries = rows[:, shares.argmax()]
    rows = rows - entries[:, None]
    means = matmul(rows, shares)
    rows -= means[:, None]
    return Gathered(rows, entries + means)


def _traced(
    A: Matrix, index: Array, shares: Array | None, old: Gathered | None, start: Array, count: Array
) -> Gathered:
    if len(index) <= _FEW_SLOTS or old is None or not isinstance(A, Dense):
        return centred(A.dense_columns(index).T, shares)

    def fill(i: Array, out: Gathered) -> Gathered:
        new = centred(A.dense_columns(_block(index, i)).T, shares)
        return Gathered(*(_with_block(a, b, i) for a, b in zip(out, new, strict=True)))

    return _over_blocks(start, count, fill, old)


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _product(x: Array, rows: Any) -> Array:
    return (rows.T @ x.T).T if scipy.sparse.issparse(rows) else matmul(x, rows)


def _weighed(rows: Any, weights: Array, kinds: Array | None) -> Any:
    if not scipy.sparse.issparse(rows):
        return rows * (weights[None] if kinds is None else weights[kinds])
    each = () if kinds is None else (np.repeat(kinds, np.diff(rows.indptr)),)
    data = rows.data * weights[*each, rows.indices]
    return scipy.sparse.csr_array((data, rows.indices, rows.indptr), rows.shape)


def _gram(
    rows: Any, weights: Array | None, kinds: Array | None, start: Array, count: Array
) -> Array:
    if weights is not None and kinds is None:  # Symmetry halves NumPy's work.
        rows, weights = _weighed(rows, weights**0.5, None), None
    left = rows if weights is None else _weighed(rows, weights, kinds)
    if scipy.sparse.issparse(rows):
        return (left[start:] @ rows.T).toarray()
    if isinstance(rows, np.ndarray):
        return left[start:] @ rows.T
    if len(rows) <= _FEW_SLOTS:
        return matmul(left, rows.T)

    def fill(i: Array, out: Array) -> Array:
        def one(j: Array, out: Array) -> Array:
            part = matmul(_block(left, i), _block(rows, j).T)
            return lax.dynamic_update_slice(out, part, (i * BLOCK, j * BLOCK))

        return _over_blocks(int32(0), count, one, out)

    return _over_blocks(int32(0), count, fill, jnp.zeros((len(rows), len(rows))))


def _over_blocks(start: Array, count: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
    return lax.fori_loop(start // BLOCK, (count + BLOCK - 1) // BLOCK, body, state)


def _block(a: Array, i: Array) -> Array:
    return lax.dynamic_slice_in_dim(a, i * BLOCK, BLOCK)


def _with_block(a: Array, block: Array, i: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(a, block, i * BLOCK, 0)


def moments(A: Matrix, weights: Array | None, shares: Array | None) -> tuple[Array, Array]:
    """In float64: each column's weighted sum of squares, and its mean if there are `shares`."""
    narrow = np.dtype(A.dtype).type
    means = float64(0) if shares is None else A.adjoint_times(shares.astype(narrow)).astype(float)
    if not isinstance(getattr(A, "A", None), np.ndarray | scipy.sparse.sparray):
        wide = A.mapped(lambda a: a.astype(float))
        if isinstance(wide, Dense):  # XLA converts as it sums.
            return ((1 if weights is None else weights[:, None]) * wide.A**2).sum(0), means
        return wide.column_squares(weights), means
    squares = A.column_squares(None if weights is None else weights.astype(narrow)).astype(float)
    info = np.finfo(narrow)
    doubtful = np.flatnonzero(~((squares > info.tiny**0.75) & (squares < info.max)))
    entries = len(doubtful) * A.shape[0] * isinstance(A, Dense)
    for some in np.array_split(doubtful, entries // _MOST_COPIED + 1) if len(doubtful) else []:
        wide = A.columns_at(hosted(some))[0].mapped(lambda a: a.astype(float))
        squares[some] = wide.column_squares(weights)
    return squares, means
