"""Sweeps of coordinate descent (Friedman et al., 2007), which choose the face.

    for each block:    x = prox(x - g / d, 1 / d),    g += the Gram matrix times the move

A move that is only rounding is not made, so copies of a column do not trade places for ever.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import float64, int32
from jaxprox._jax.loops import add_row, at, put
from jaxprox.solvers.methods.coordinate.model import Model


class Swept(NamedTuple):
    x: Array
    gradient: Array
    half: Array
    """The input of the prox that gave x."""
    moved: Any = float64(0)
    """The squared scaled length of the sweep's moves."""
    changes: Any = int32(0)
    """The number of blocks that it took to zero or from it."""
    rows: Any = int32(0)
    """The number of entries that it moved."""


class _Found(NamedTuple):
    """The block that was last looked at."""

    end: Array
    half: Array
    slot: Any = int32(0)
    new: Any = float64(0)
    """Its number, or for a group the factor on its `half`."""
    old: Any = float64(0)
    moved: Any = float64(0)
    """It is 0 if the block stays."""


def sweep(model: Model, s: Swept, noise: tuple[Array, Array], fresh: Array) -> Swept:
    """`noise` is the longest scaled move to ignore, from zero and from elsewhere.

    A `fresh` x is no output of this prox, and may break a constraint by a rounding.
    """

    def advance(state: tuple[Array, Swept]) -> tuple[Array, Swept]:
        start, s = state
        found = lax.while_loop(  # A block that stays costs no row of the Gram matrix.
            lambda f: (f.end < model.count) & (f.moved == 0),
            lambda f: _looked_at(model, s, f, noise, fresh),
            _Found(start, s.half),
        )
        moves = found.moved != 0
        extent = jnp.where(moves, model.count, 0)

        def move(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, gradient, rows = state
            new, old = found.new, found.old
            if model.spans is not None:
                new, old = new * at(found.half, i), at(x, i)
            gradient = add_row(extent, gradient, new - old, model.gram, i)
            return put(x, jnp.where(moves, new, old), i), gradient, rows + moves.astype(jnp.int32)

        x, gradient, rows = model.over_block(found.slot, move, (s.x, s.gradient, s.rows))
        changes = s.changes + (moves & ((found.new == 0) != (found.old == 0))).astype(jnp.int32)
        return found.end, Swept(x, gradient, found.half, s.moved + found.moved, changes, rows)

    start = int32(0), Swept(s.x, s.gradient, s.half)
    return lax.while_loop(lambda state: state[0] < model.count, advance, start)[1]


def _looked_at(model: Model, s: Swept, last: _Found, noise: Any, fresh: Array) -> _Found:
    j = last.end
    curvature = at(model.diagonal, j)
    step = 1 / curvature

    def stepped(i: Array) -> Array:
        return at(s.x, i) - step * at(s.gradient, i)

    number, old = model.polar(j, stepped)[0], model.polar(j, lambda i: at(s.x, i))[0]
    new = model.term(j).prox(number, step)
    if model.spans is None:
        half, moved = put(last.half, number, j), curvature * (new - old) ** 2
    else:
        half = model.over_block(j, lambda i, half: put(half, stepped(i), i), last.half)
        new = new / jnp.where(number == 0, 1, number)
        moved = model.block_sums(
            j, lambda i: [curvature * (new * stepped(i) - at(s.x, i)) ** 2], 1
        )[0]
    ignored = jnp.where(old == 0, noise[0], noise[1])
    stays = (moved <= ignored * ignored) & ((old == 0) | ((new != 0) & ~fresh))
    moved = jnp.where(stays, 0, jnp.where((moved == 0) & (new != old), np.finfo(float).tiny, moved))
    return _Found(model.span(j)[1], half, j, new, old, moved)
