"""A linear map in each of its forms: dense, sparse, or a function."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox._inputs import PyTree
from jaxprox._jax.indexing import take_columns
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._linalg import adjoint_product, matmul, positions, squared, weighted

_CACHED_ENTRIES = 2**17
_MOST_DENSIFIED = 2**22


class Operator(abc.ABC):
    @abc.abstractmethod
    def times(self, x: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def adjoint_times(self, r: PyTree) -> PyTree: ...

    def predict(self, x: PyTree) -> PyTree:
        """`times(x)`, plus the offset that a user's function may have."""
        return self.times(x)

    def careful_adjoint(self, r: PyTree) -> tuple[PyTree, int]:
        """`adjoint_times(r)`, and the number of terms that any of its sums adds in a row."""
        return self.adjoint_times(r), optax.tree.size(r)


class Matrix(Operator):
    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """The weighted sum of squares of each column."""

    @abc.abstractmethod
    def dense_columns(self, index: Array) -> Array:
        """The columns at `index`, which holds none twice. One out of range is zero."""

    @abc.abstractmethod
    def columns_at(self, index: Array, wanted: Array) -> tuple["Matrix", Array]:
        """The columns at `index`, and whether all fit. Those not `wanted` may be left empty."""


@dataclasses.dataclass
class Dense(Matrix):
    A: Array

    def times(self, x: Array) -> Array:
        return matmul(self.A, x)

    def adjoint_times(self, r: Array) -> Array:
        return adjoint_product(self.A, r)

    def column_squares(self, weights: Array) -> Array:
        return self._sum_over_rows(
            lambda A, w: matmul(w, squared(A)), weights, _CACHED_ENTRIES // self.A.shape[1]
        )

    def careful_adjoint(self, r: Array) -> tuple[Array, int]:
        # The blocks would cost another pass over a large matrix.
        if self.A.shape[1] > 256 or may_be_sharded(self.A):
            return self.adjoint_times(r), len(r)
        size = int(len(r) ** 0.5) + 8
        return self._sum_over_rows(adjoint_product, r, size), 2 * size

    def _sum_over_rows(self, term: Callable[[Array, Array], Array], v: Array, size: int) -> Array:
        """Sums `term(A, v)` over blocks of rows, which saves a copy of A, and some rounding."""
        size = max(size, 4)
        count, rest = divmod(len(v), size)
        if count < 2 or may_be_sharded(self.A):  # A slice of rows would gather them all.
            return term(self.A, v)

        def add(i: Array, total: Array) -> Array:
            return total + term(
                *(lax.dynamic_slice_in_dim(a, rest + i * size, size) for a in (self.A, v))
            )

        return lax.fori_loop(0, count, add, term(self.A[:rest], v[:rest]))

    def dense_columns(self, index: Array) -> Array:
        n = self.A.shape[1]
        return jnp.where(index[None] < n, take_columns(self.A, jnp.minimum(index, n - 1)), 0)

    def columns_at(self, index: Array, wanted: Array) -> tuple[Matrix, Array]:
        return Dense(take_columns(self.A, index)), jnp.bool(True)


@dataclasses.dataclass
class Sparse(Matrix):
    """Entries with their positions. Those outside the shape are padding."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, ...]

    def times(self, x: Array) -> Array:
        return _spread(self.data, x, self.columns, self.rows, self.shape[0])

    def adjoint_times(self, r: Array) -> Array:
        return _spread(jnp.conj(self.data), r, self.rows, self.columns, self.shape[1])

    def column_squares(self, weights: Array) -> Array:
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

    def columns_at(self, index: Array, wanted: Array) -> tuple[Matrix, Array]:
        (m, n), size, places = self.shape, len(index), self._places(index, wanted)
        room = min(len(self.data), 2 * len(self.data) * size // n + 1)
        entries = positions(places < size, room)
        data, rows, columns = (
            a.at[entries].get(mode="fill", fill_value=0) for a in (self.data, self.rows, places)
        )
        return Sparse(data, rows, columns, (m, size)), (places < size).sum(dtype=jnp.int32) <= room


def is_best_dense(A: Any) -> bool:
    """Whether a matrix is dense, or is so small or so full that a dense copy is cheap."""
    return not isinstance(A, BCOO) or A.shape[0] * A.shape[1] <= max(_MOST_DENSIFIED, 8 * A.nse)


def stored(A: Array | BCOO) -> Dense | Sparse:
    if isinstance(A, BCOO):
        return Sparse(A.data, A.indices[:, 0], A.indices[:, 1], A.shape)
    return Dense(A)


def _spread(data: Array, v: Array, source: Array, target: Array, size: int) -> Array:
    terms = weighted(data, v.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False))
    out = jnp.zeros((size, *v.shape[1:]), v.dtype)
    return out.at[target].add(terms, mode="drop", wrap_negative_indices=False)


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
