"""With `sparse.py`, the only code that touches A: its products, columns and their moments.

A NumPy or SciPy matrix is handled by its own library, and compiles nothing. A JAX one stays where
it is. An index of columns holds none twice. One that is out of range is no column, for
`dense_columns` and under a trace.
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
from jax import Array, lax

from jaxprox._arrays import (
    adjoint,
    adjoint_product,
    matmul,
    namespace,
    squared,
    weighted,
)
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax import platforms, reverse_rules
from jaxprox._jax.closures import without_dead_code
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.indexing import take_columns
from jaxprox._jax.loops import as_one_kernel
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.phases import phase
from jaxprox.linalg.means import centre, mean, or_ones
from jaxprox.linalg.padding import padded

_CACHED_ENTRIES, _LARGEST_COPY = 2**17, 2**20
SMALL_GRAM = 512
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
    def column_peaks(self, rows: Array) -> Array:
        """The largest magnitude in the marked rows. NaN or inf in any row makes it not finite."""

    @abc.abstractmethod
    def scaled(self, factors: Array, rows: Array) -> "Matrix":
        """Each column times its factor, with zero outside the marked rows."""

    @abc.abstractmethod
    def mapped(self, fn: Callable[[Array], Array]) -> "Matrix":
        """A function of each entry, which must keep zero."""

    @abc.abstractmethod
    def left_times(self, vectors: Array) -> Array:
        """`vectors @ A`."""

    @abc.abstractmethod
    def dense_columns(self, index: Array) -> Array: ...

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
        """The columns less about their means, where that fills few gaps, and what was taken off."""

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
        return max(2 * len(self.A) - 1, SMALL_GRAM * isinstance(self.A, np.ndarray))

    def times(self, x: Array) -> Array:
        return matmul(self.A, x)

    def adjoint_times(self, r: Array) -> Array:
        return adjoint_product(self.A, r)

    def column_squares(self, weights: Array | None) -> Array:
        if weights is None and isinstance(self.A, np.ndarray) and np.isrealobj(self.A):
            return np.einsum("ij,ij->j", self.A, self.A)
        weights = or_ones(weights, self.A)

        def term(A: Array, w: Array) -> Array:
            return matmul(w, squared(A))

        return self._sum_over_rows(
            term, weights, _CACHED_ENTRIES // self.shape[1], on_cpu_only=True
        )

    def column_peaks(self, rows: Array) -> Array:
        if isinstance(self.A, np.ndarray) and np.isrealobj(self.A) and rows.all():
            return np.maximum(self.A.max(0), -self.A.min(0))
        return magnitudes(self.A, rows[:, None]).max(0)

    def scaled(self, factors: Array, rows: Array) -> Matrix:
        out = self.A * factors[None].astype(self.dtype)
        if not isinstance(out, np.ndarray):
            return Dense(jnp.where(rows[:, None], out, 0))
        out[~rows] = 0
        return Dense(out)

    def mapped(self, fn: Callable[[Array], Array]) -> Matrix:
        return Dense(fn(self.A))

    def left_times(self, vectors: Array) -> Array:
        return matmul(vectors, self.A)

    def careful_adjoint(self, r: Array) -> tuple[Array, int] | None:
        if not self.shape[1] <= _SHORT_SUM < len(r) or may_be_sharded(self.A):
            return None
        size = int(len(r) ** 0.5) + 8
        return self._sum_over_rows(adjoint_product, r, size), 2 * size

    def _sum_over_rows(
        self, term: Callable[[Array, Array], Array], v: Array, size: int, on_cpu_only: bool = False
    ) -> Array:
        """Sums `term(A, v)` over blocks of rows, which saves a copy of A, and some rounding.

        Blocks that only serve a CPU's cache would leave an accelerator idle.
        """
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

        def in_blocks() -> Array:
            return lax.fori_loop(0, count, add, first)

        if on_cpu_only:
            return platforms.either(cpu=in_blocks, default=lambda: term(self.A, v))
        return in_blocks()

    def dense_columns(self, index: Array) -> Array:
        n = self.shape[1]
        if isinstance(self.A, np.ndarray):
            out = self.A.take(index, 1, mode="clip")
            out[:, index >= n] = 0
            return out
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


class Function(Operator):
    """`function` is `Traced`. On the host, it and its adjoint are each compiled once."""

    def __init__(self, function: Any, x: PyTree, y: PyTree, name: str = "A") -> None:
        self._function, self._x, self._y, self._name = function, x, y, name
        self._layouts = None
        if is_eager():
            self._function, self._layouts = (
                jax.device_put(function),
                (Coordinates(x), Coordinates(y)),
            )

    def _as_phase(self, method: str, v: PyTree) -> PyTree:
        return _applied(method, self._name, self._layouts, self._function, v, np.int32(1))

    @functools.cached_property
    def _has_no_offset(self) -> bool:
        at_zero = self.predict(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), self._x))
        return not any(map(np.any, jax.tree.leaves(at_zero)))

    def predict(self, x: PyTree) -> PyTree:
        if is_eager():
            return self._as_phase("predict", x)
        return optax.tree.cast_like(self._function(x), self._y)

    def times(self, x: PyTree) -> PyTree:
        if is_eager():
            return self._as_phase("predict" if self._has_no_offset else "times", x)
        if reverse_rules.has_one(self._function.program.jaxpr.jaxpr):  # For its error, if any.
            jax.eval_shape(self.adjoint_times, self._y)
        # A loop's body would keep the unused value at zero, and so another copy of the function.
        return without_dead_code(
            lambda v: jax.jvp(self.predict, (optax.tree.zeros_like(v),), (v,))[1], x
        )

    def adjoint_times(self, r: PyTree) -> PyTree:
        if is_eager():
            return self._as_phase("adjoint_times", r)
        try:
            (out,) = jax.linear_transpose(self.predict, self._x)(optax.tree.conj(r))
        except (NotImplementedError, AssertionError) as error:
            if reverse_rules.has_one(self._function.program.jaxpr.jaxpr):
                raise ValueError(
                    f"{self._name} has a custom_vjp whose rule JAX cannot transpose, so it cannot "
                    "be shown to be linear; write the term that uses it as a jp.Smooth loss."
                ) from error
            raise ValueError(
                f"{self._name} must be linear, in operations that JAX can transpose; a smooth term "
                "that is not can go in jp.Smooth."
            ) from error
        return optax.tree.conj(out)


@phase("method", "name", "layouts")
def _applied(method: str, name: str, layouts: Any, function: Any, v: PyTree, one: Array) -> PyTree:
    x, y = layouts[0].like, layouts[1].like

    def apply(function: Any, v: PyTree) -> PyTree:
        return getattr(Function(function, x, y, name), method)(v)

    return as_one_kernel(apply, x if method == "adjoint_times" else y, one, function, v)


def magnitudes(entries: Array, marked: Array) -> Array:
    """Those of the marked entries. Any entry that is not finite has inf."""
    xp = namespace(entries)
    return xp.where(xp.isfinite(entries), xp.where(marked, abs(entries), 0), np.inf)
