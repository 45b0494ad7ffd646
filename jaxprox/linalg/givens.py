"""Solves H x + L^T y = f and L x - y / C = g, for diagonal H and C and a banded L.

These are the conditions of a weighted least-squares problem, whose matrix has the rows of sqrt(H)
and of sqrt(C) L. Plane rotations factorise it in one pass along the signal. They meet the condition
number of L, where a Cholesky factor would meet its square.

L has several arrays of rows. `band[d, p, i]` is the entry of row i of array p in column i + d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry


class Factor(NamedTuple):
    root_h: Array
    root_c: Array
    triangle: Array
    """For each column, the row of the triangular factor that starts there."""
    rotations: Array
    """For each column and each row of L that starts there, the cosines and sines that clear it."""


def factorise(band: Array, h: Array, c: Array) -> Factor:
    """`h` must be positive."""
    size, root_h, root_c = len(band), jnp.sqrt(h), jnp.sqrt(c)
    zero = jnp.zeros((), h.dtype)

    def advance(pending: Carry, item: Carry) -> tuple[Carry, Carry]:
        """`pending` is the unfinished corner of the triangle, with each row from its diagonal."""
        rows, entering = item
        corner, turns = [[*row, zero] for row in pending] + [[entering]], []
        for row in map(list, rows):
            for j, upper in enumerate(corner):
                scale = lax.rsqrt(upper[0] ** 2 + row[0] ** 2)
                cos, sin = upper[0] * scale, row[0] * scale
                corner[j] = [cos * u + sin * r for u, r in zip(upper, row, strict=True)]
                row = [cos * r - sin * u for u, r in zip(upper[1:], row[1:], strict=True)]
                turns += [cos, sin]
        return corner[1:], jnp.stack([*corner[0], *turns])

    first, later = _queued(root_h, size - 1, 1)
    start = [[first[j]] + [zero] * (size - 2 - j) for j in range(size - 1)]
    out = lax.scan(advance, start, ((root_c[None] * band).T, later))[1]
    return Factor(root_h, root_c, out[:, :size], out[:, size:].reshape(len(h), len(c), size, 2))


def solve(factor: Factor, f: Array, g: Array) -> tuple[Array, Array]:
    """y comes from the rotated residual, since C (L x - g) would lose all its digits."""
    size, zero = factor.triangle.shape[1], jnp.zeros((), f.dtype)

    def forward(pending: Carry, item: Carry) -> tuple[Carry, Array]:
        turns, values, entering = item
        corner, residuals = [*pending, entering], list(values)
        for p in range(len(g)):
            for j, (cos, sin) in enumerate(turns[p]):
                corner[j], residuals[p] = _turned(cos, sin, corner[j], residuals[p])
        return corner[1:], jnp.stack([corner[0], *residuals])

    def backward(state: Carry, item: Carry) -> tuple[Carry, Array]:
        (later, pending), (row, turns, (fitted, *residuals)) = state, item
        x = (fitted - sum(row[d] * known for d, known in enumerate(later, 1))) / row[0]
        corner = [zero, *pending]
        for p in reversed(range(len(g))):
            for j, (cos, sin) in reversed(list(enumerate(turns[p]))):
                corner[j], residuals[p] = _turned(cos, -sin, corner[j], residuals[p])
        return ([x, *later[:-1]], corner[:-1]), jnp.stack([x, *residuals])

    first, later = _queued(f / factor.root_h, size - 1, 0)
    rotated = lax.scan(forward, first, (factor.rotations, (factor.root_c * g).T, later))[1]
    zeros, items = [zero] * (size - 1), (factor.triangle, factor.rotations, rotated)
    out = lax.scan(backward, (zeros, zeros), items, reverse=True)[1].T
    return out[0], -factor.root_c * out[1:]


def _turned(cos: Array, sin: Array, u: Array, r: Array) -> tuple[Array, Array]:
    return cos * u + sin * r, cos * r - sin * u


def _queued(v: Array, count: int, fill: int) -> tuple[list[Array], Array]:
    """The first entries, and the one that enters at each column."""
    v = jnp.pad(v, (0, count), constant_values=fill)
    return list(v[:count]), v[count:]
