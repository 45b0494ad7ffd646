"""The inverse of a positive definite matrix on some of its slots, as slots come and go.

It is kept as W^T W, where the rows of W are orthonormal in the matrix's inner product. A slot joins
by one step of Gram and Schmidt, and leaves by one reflection. Each costs two passes over W, in
loops that stay inside their caller's kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._jax.loops import add_row, add_to_row, at, dot_row, put, repeat, set_row


class Inverse(NamedTuple):
    rows: Array
    """W. Its columns are zero in the slots that it does not hold."""
    rank: Array


@jax.jit
def solved(inverse: Inverse, count: Array, b: Array) -> tuple[Array, Array]:
    """W^T W b, and its product with b. The slots end at `count`."""

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weight = dot_row(count, b, inverse.rows, i)
        return add_row(count, state[0], weight, inverse.rows, i), state[1] + weight * weight

    return repeat(inverse.rank, add, (jnp.zeros_like(b), jnp.zeros((), b.dtype)))


def conjugate(inverse: Inverse, count: Array, j: Array, row: Array) -> tuple[Array, Array]:
    """For the matrix's `row` j: the move of slot j by -1 that curves least, and its curvature."""
    move, explained = solved(inverse, count, row)
    return put(move, -1, j), at(row, j) - explained


def joined(inverse: Inverse, count: Array, move: Array, curvature: Array, wanted: Array) -> Inverse:
    """With the slot that `conjugate` was given, if it is `wanted`."""
    rows = set_row(jnp.where(wanted, count, 0), inverse.rows, curvature**-0.5, move, inverse.rank)
    return Inverse(rows, inverse.rank + wanted.astype(jnp.int32))


def without(
    inverse: Inverse, count: Array, j: Array, wanted: Array | bool = True
) -> tuple[Inverse, Array]:
    """Also the row that leaves. The reflection gathers all of column j into it."""
    rank, count = jnp.where(wanted, inverse.rank, 0), jnp.where(wanted, count, 0)
    rows, last = inverse.rows, jnp.maximum(rank - 1, 0)

    def gather(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = at(rows, i, j)
        return add_row(count, state[0], entry, rows, i), state[1] + entry * entry

    zeros = jnp.zeros(len(rows), rows.dtype)
    mixed, square = repeat(rank, gather, (zeros, jnp.zeros((), rows.dtype)))
    length = jnp.where(at(rows, last, j) < 0, -1, 1) * jnp.sqrt(square)
    leaving = set_row(count, zeros, 1 / length, mixed)
    normal = add_row(count, mixed, length, rows, last)

    def reflect(i: Array, rows: Array) -> Array:
        rows = add_to_row(count, rows, i, -at(rows, i, j) / at(normal, j), normal)
        return put(rows, 0, i, j)

    return Inverse(repeat(last, reflect, rows), jnp.where(wanted, last, inverse.rank)), leaving


def inverse_factor(matrix: Array, chosen: Array, count: Array) -> Array:
    """W for the chosen slots. It holds NaN unless the matrix is positive definite there."""

    def add(j: Array, inverse: Inverse) -> Inverse:
        wanted = at(chosen, j)
        extent = jnp.where(wanted, j + 1, 0)
        return joined(inverse, extent, *conjugate(inverse, extent, j, at(matrix, j)), wanted)

    return repeat(count, add, Inverse(jnp.zeros_like(matrix), jnp.int32(0))).rows
