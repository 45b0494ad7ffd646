"""A linear map in each of its forms: dense, sparse, a function, or some columns of a matrix."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._inputs import PyTree
from jaxprox._jax.batching import largest_in_any_lane
from jaxprox._linalg import adjoint_product, matmul, positions, squared, weighted

_CACHED_ENTRIES = 2**17
_FIRST_WORKING_SET = 128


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
        return self.adjoint_times(r), sum(a.size for a in jax.tree.leaves(r))


class Matrix(Operator):
    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """The weighted sum of squares of each column."""

    @property
    def working_set_sizes(self) -> tuple[int, ...]:
        return ()

    def restricted(self, chosen: Array, rung: Array) -> "Matrix":
        """A matrix that agrees with this one in the chosen columns."""
        raise NotImplementedError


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
        if self.working_set_sizes:  # The blocks would cost another pass over a large matrix.
            return self.adjoint_times(r), len(r)
        size = int(len(r) ** 0.5) + 8
        return self._sum_over_rows(adjoint_product, r, size), 2 * size

    def _sum_over_rows(self, term: Callable[[Array, Array], Array], v: Array, size: int) -> Array:
        """Sums `term(A, v)` over blocks of rows, which saves a copy of A, and some rounding."""
        size = max(size, 4)
        count, rest = divmod(len(v), size)
        if count < 2:
            return term(self.A, v)

        def add(i: Array, total: Array) -> Array:
            return total + term(
                *(lax.dynamic_slice_in_dim(a, rest + i * size, size) for a in (self.A, v))
            )

        return lax.fori_loop(0, count, add, term(self.A[:rest], v[:rest]))

    @property
    def working_set_sizes(self) -> tuple[int, ...]:
        n = self.A.shape[1]
        larger = min(n // 2, max(6 * _FIRST_WORKING_SET, n // 32))
        sizes = _FIRST_WORKING_SET, larger
        return sizes[: (n > 2 * _FIRST_WORKING_SET) + (larger >= 3 * _FIRST_WORKING_SET)]

    def restricted(self, chosen: Array, rung: Array) -> Matrix:
        rung, (m, n) = largest_in_any_lane(rung), self.A.shape
        order = positions(chosen, self.working_set_sizes[-1])

        def columns(i: int, size: int) -> Matrix:
            index = order[:size]
            part = lax.cond(
                rung == i,
                lambda: take_columns(self.A, index),
                lambda: jnp.zeros((m, size), self.A.dtype),
            )
            return Columns(Dense(part), index, n)

        return Choice(rung, [*(columns(*pair) for pair in enumerate(self.working_set_sizes)), self])


def take_columns(A: Array, index: Array) -> Array:
    return A.at[:, index].get(mode="clip", wrap_negative_indices=False)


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

    @property
    def working_set_sizes(self) -> tuple[int, ...]:
        return (self.shape[1] // 32,) if self.shape[1] >= 32 * _FIRST_WORKING_SET else ()

    def restricted(self, chosen: Array, rung: Array) -> Matrix:
        """Columns differ in their numbers of entries. If there are too many, all are used."""
        room = len(self.data) // 16 + 1
        chosen = chosen.at[self.columns].get(mode="fill", fill_value=False)
        index = positions(chosen, room)
        parts = (
            a.at[index].get(mode="fill", fill_value=0) for a in (self.data, self.rows, self.columns)
        )
        whole = (rung > 0) | (chosen.sum(dtype=jnp.int32) > room)
        return Choice(largest_in_any_lane(jnp.int32(whole)), [Sparse(*parts, self.shape), self])  # type: ignore[call-arg]


def _spread(data: Array, v: Array, source: Array, target: Array, size: int) -> Array:
    terms = weighted(data, v.at[source].get(mode="fill", fill_value=0, wrap_negative_indices=False))
    out = jnp.zeros((size, *v.shape[1:]), v.dtype)
    return out.at[target].add(terms, mode="drop", wrap_negative_indices=False)


@dataclasses.dataclass
class Columns(Matrix):
    """A matrix of `n` columns, which are zero but for those at `index`."""

    part: Matrix
    index: Array
    n: int

    def times(self, x: Array) -> Array:
        return self.part.times(
            x.at[self.index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        )

    def adjoint_times(self, r: Array) -> Array:
        return self._placed(self.part.adjoint_times(r))

    def column_squares(self, weights: Array) -> Array:
        return self._placed(self.part.column_squares(weights))

    def _placed(self, v: Array) -> Array:
        out = jnp.zeros((self.n, *v.shape[1:]), v.dtype).at[self.index]
        return out.set(v, mode="drop", wrap_negative_indices=False)


@dataclasses.dataclass
class Choice(Matrix):
    """One of several matrices, chosen at run time. The solver around it compiles only once."""

    which: Array
    options: Sequence[Matrix]

    def times(self, x: Array) -> Array:
        return self.apply(lambda A: A.times(x))

    def adjoint_times(self, r: Array) -> Array:
        return self.apply(lambda A: A.adjoint_times(r))

    def column_squares(self, weights: Array) -> Array:
        return self.apply(lambda A: A.column_squares(weights))

    def apply(self, fn: Callable[[Matrix], Any]) -> Any:
        return lax.switch(self.which, [lambda A=A: fn(A) for A in self.options])


class Function(Operator):
    def __init__(self, function: Callable[[PyTree], PyTree], x: PyTree, y: PyTree) -> None:
        self._function, self._x, self._y = function, x, y

    def predict(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a, y: a.astype(y.dtype), self._function(x), self._y)

    def times(self, x: PyTree) -> PyTree:
        return jax.jvp(self.predict, (jax.tree.map(jnp.zeros_like, x),), (x,))[1]

    def adjoint_times(self, r: PyTree) -> PyTree:
        try:
            (out,) = jax.linear_transpose(self.predict, self._x)(jax.tree.map(jnp.conj, r))
        except (NotImplementedError, AssertionError) as error:
            raise ValueError(
                "A must be linear, in operations that JAX can transpose; otherwise use jp.Smooth."
            ) from error
        return jax.tree.map(jnp.conj, out)
