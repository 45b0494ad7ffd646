"""Loops that XLA compiles into one native kernel on a CPU.

It does so with a `while` whose body touches little memory and holds no scatter, sort or library
call, nested loops included. So these take a vector a few entries at a time, up to a `count` that
need not be static, and a spare slot costs nothing. A vector's length is a multiple of `CHUNK`.

XLA copies an array that a loop's body both writes and reads, unless each read leads to the write.
So a loop here either reads an array or fills it.
"""

import itertools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
CHUNK = 16
ARE_NATIVE = jax.__version_info__ >= (0, 12)
"""An older JAX makes kernels of the innermost loops alone, and runs the others step by step."""
_MOST_KERNELS, _FEWEST_LANES = 8, 128
_ZERO, _ONE, _STRIDE = np.int32(0), np.int32(1), np.int32(CHUNK)


def at(a: Array, *index: Any) -> Array:
    """`a[index]`, which must be in range."""
    rest = a.shape[len(index) :]
    return lax.reshape(_slice(a, (*index, *[_ZERO] * len(rest)), (1,) * len(index) + rest), rest)


def put(a: Array, value: Any, *index: Any) -> Array:
    value = jnp.asarray(value, a.dtype)
    value = lax.reshape(value, (1,) * (a.ndim - value.ndim) + value.shape)
    index = *index, *[_ZERO] * (a.ndim - len(index))
    return lax.dynamic_update_slice(a, value, index, allow_negative_indices=False)


def repeat(count: Any, body: Callable[[Array, Any], T], state: Any, start: Any = _ZERO) -> T:
    """`lax.fori_loop`, which stays a loop and counts in 32 bits."""
    return _counted(start, count, _ONE, body, state)


def first(start: Any, count: Any, holds: Callable[[Array], Array]) -> Array:
    """The first index from `start` on at which it holds, or `count`."""
    return lax.while_loop(lambda j: (j < count) & ~holds(j), lambda j: lax.add(j, _ONE), start)


@jax.jit
def add_row(count: Array, v: Array, factor: Array, matrix: Array, *row: Array) -> Array:
    """`v + factor * matrix[row]`. With no row, `matrix` is a vector."""

    def add(i: Array, v: Array) -> Array:
        return put(v, _chunk(v, i) + factor * _chunk(matrix, *row, i), i)

    return _counted(_ZERO, count, _STRIDE, add, v)


def add_to_row(count: Array, matrix: Array, row: Array, factor: Array, v: Array) -> Array:
    def add(i: Array, matrix: Array) -> Array:
        return put(matrix, _chunk(matrix, row, i) + factor * _chunk(v, i), row, i)

    return _counted(_ZERO, count, _STRIDE, add, matrix)


def set_row(count: Array, matrix: Array, factor: Array | float, v: Array, *row: Array) -> Array:
    """`matrix[row] = factor * v`. With no row, `matrix` is a vector."""
    return _counted(
        _ZERO, count, _STRIDE, lambda i, out: put(out, factor * _chunk(v, i), *row, i), matrix
    )


@jax.jit
def dot_row(count: Array, v: Array, matrix: Array, row: Array) -> Array:
    def add(i: Array, sums: Array) -> Array:
        return sums + _chunk(v, i) * _chunk(matrix, row, i)

    return _counted(_ZERO, count, _STRIDE, add, jnp.zeros(CHUNK, v.dtype)).sum()


def largest(score: Callable[..., Array], *vectors: Array) -> tuple[Array, Array]:
    """The highest `score` of their entries, and the first place that has it."""
    offsets = np.arange(CHUNK, dtype=np.int32)

    def compare(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        new = score(*(_chunk(v, i) for v in vectors))
        return jnp.where(new > best[0], new, best[0]), jnp.where(new > best[0], i, best[1])

    start = jnp.full(CHUNK, -jnp.inf, vectors[0].dtype), jnp.zeros(CHUNK, jnp.int32)
    scores, starts = _counted(_ZERO, np.int32(len(vectors[0])), _STRIDE, compare, start)
    most = scores.max()
    return most, jnp.where(scores == most, starts + offsets, len(vectors[0]) - 1).min()


def as_one_kernel(fn: Callable[..., T], like: T, one: Array, *arguments: Any) -> T:
    """`fn(*arguments)` in a loop of `one` round. Small convolutions are then ten times as quick."""

    def once(i: Array, _: T) -> T:
        return fn(*lax.optimization_barrier((arguments, i))[0])

    return repeat(one, once, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like))


def on_every_core(kernel: Callable[[Any], T], lanes: Any) -> T:
    """`kernel` of all the lanes, which are along the first axis. Each core gets a share of them.

    XLA runs kernels that do not depend on each other at once. It compiles each, so they are few.
    """
    size = len(jax.tree.leaves(lanes)[0])
    count = max(min(os.cpu_count() or 1, _MOST_KERNELS, size // _FEWEST_LANES), 1)
    ends = [size * i // count for i in range(count + 1)]
    parts = [kernel(jax.tree.map(lambda a: a[i:j], lanes)) for i, j in itertools.pairwise(ends)]  # noqa: B023
    return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)


def _counted(start: Any, stop: Any, stride: Any, body: Callable[[Array, T], T], state: T) -> T:
    return lax.while_loop(
        lambda s: lax.lt(s[0], stop), lambda s: (lax.add(s[0], stride), body(*s)), (start, state)
    )[1]


def _chunk(a: Array, *index: Any) -> Array:
    return lax.reshape(_slice(a, index, (1,) * (len(index) - 1) + (CHUNK,)), (CHUNK,))


def _slice(a: Array, index: tuple[Any, ...], sizes: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(a, index, sizes, allow_negative_indices=False)
