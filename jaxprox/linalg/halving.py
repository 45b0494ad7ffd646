"""Solves the system of `givens.py` in a few rounds of array operations, for an accelerator.

This is cyclic reduction by orthogonal steps (Wright, 1992). The unknown is cut into blocks as long
as the band is wide, so the rows that start in a block reach only the next one. A round joins each
two neighbouring sets of rows, and eliminates the block between them. That halves their number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_LOST = 1e-13


class _Round(NamedTuple):
    rotation: Array
    """For each pair of sets, the orthogonal matrix that makes its rows triangular."""
    top: Array
    """The first of those rows, in the columns of the middle, the left and the right block."""


class Factor(NamedTuple):
    root_h: Array
    root_c: Array
    rounds: list[_Round]


def factorise(band: Array, h: Array, c: Array) -> Factor:
    """`h` must be positive."""
    width, root_h, root_c = len(band) - 1, jnp.sqrt(h), jnp.sqrt(c)
    own = jnp.zeros_like(band[:, :1]).at[0, 0].set(root_h)
    entries = [_in_sets(a, width) for a in jnp.concatenate([own, root_c[None] * band], 1)]
    padding = _in_sets(jnp.ones_like(h)[None], width) == 0
    entries[0] = entries[0].at[:, :width].add(padding.astype(h.dtype))  # It is held at zero.
    places = jnp.arange(entries[0].shape[1]) % width
    sets: Any = sum(
        a[..., None] * jax.nn.one_hot(places + d, 2 * width, dtype=h.dtype)[None]
        for d, a in enumerate(entries)
    )
    rounds = []
    while len(sets) > 1:
        (left, middle), (same, right) = (jnp.split(a, 2, 2) for a in (sets[::2], sets[1::2]))
        rows = jnp.block([[middle, left, 0 * left], [same, 0 * right, right]])
        rotation, rows = jax.vmap(_triangular)(rows)
        rounds.append(_Round(rotation, rows[:, :width]))
        sets = rows[:, width : width + sets.shape[1], width:]
    return Factor(root_h, root_c, rounds)


def solve(factor: Factor, f: Array, g: Array) -> tuple[Array, Array]:
    """y comes from the rotated residual, since C (L x - g) would lose all its digits."""
    width, rotated = factor.rounds[0].top.shape[1], []
    rest = _in_sets(jnp.concatenate([(f / factor.root_h)[None], factor.root_c * g]), width)
    passed = slice(width, width + rest.shape[1])
    for rotation, _ in factor.rounds:
        rotated.append(_times(rotation, rest.reshape(len(rotation), -1)))
        rest = rotated[-1][:, passed]
    x = jnp.zeros((2, width), f.dtype)  # The first block and the last are padding.
    for (rotation, top), b in zip(factor.rounds[::-1], rotated[::-1], strict=True):
        known = jnp.concatenate([0 * x[1:], x[:-1], x[1:]], 1)
        for i in reversed(range(width)):
            known = known.at[:, i].set((b[:, i] - (top[:, i] * known).sum(1)) / top[:, i, i])
        x = jnp.concatenate([jnp.stack([x[:-1], known[:, :width]], 1).reshape(-1, width), x[-1:]])
        residual = b.at[:, :width].set(0).at[:, passed].set(rest)
        rest = _times(rotation.mT, residual).reshape(2 * len(b), -1)
    rest = rest[1:].reshape(len(rest) - 1, -1, width).swapaxes(0, 1).reshape(len(g) + 1, -1)
    return x[1:].ravel()[: len(f)], -factor.root_c * rest[1:, : len(f)]


def _in_sets(rows: Array, width: int) -> Array:
    """From an array of rows for each kind to a set for each block. There are a power of two."""
    count = 1 << (-(-rows.shape[1] // width)).bit_length()
    rows = jnp.pad(rows, [(0, 0), (width, (count - 1) * width - rows.shape[1])])
    return rows.reshape(len(rows), count, width).swapaxes(0, 1).reshape(count, -1)


def _triangular(rows: Array) -> tuple[Array, Array]:
    """By reflections. The largest entry leads each, since the rows differ widely in size."""
    (size, columns), index = rows.shape, jnp.arange(len(rows), dtype=jnp.int32)

    def reflect(j: Array, both: Array) -> Array:
        # What rounding has left of a zero would mix its large row into the small ones.
        lost = abs(both[:, j]) <= _LOST * abs(both[:, :columns]).max(1)
        both = both.at[:, j].set(jnp.where(lost & (index >= j), 0, both[:, j]))
        pivot = lax.argmax(jnp.where(index < j, -1, abs(both[:, j])), 0, jnp.int32)
        both = both[jnp.where(index == j, pivot, jnp.where(index == pivot, j, index))]
        lead = both[j, j]
        v = jnp.where((index < j) | (lead == 0), 0, both[:, j] / lead)
        length = jnp.sqrt((v * v).sum())
        v = v.at[j].add(length)
        scale = jnp.where(lead == 0, 0, 1 / (length * (length + 1)))
        return both - (scale * v)[:, None] * (v[:, None] * both).sum(0)[None]

    both = jnp.concatenate([rows, jnp.eye(size, dtype=rows.dtype)], 1)
    both = lax.fori_loop(jnp.int32(0), jnp.int32(columns), reflect, both)
    return both[:, columns:], jnp.triu(both[:, :columns])


def _times(matrices: Array, vectors: Array) -> Array:
    """They are too small for a product's own kernel, which a TPU lacks in float64."""
    return (matrices * vectors[:, None]).sum(2)
