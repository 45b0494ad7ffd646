"""Keeps the inverse of the Hessian on the face, as entries join and leave, and finds a direction.

An entry whose column depends on the others' does not join. If the objective slopes or bends down
along that dependence, the direction is that ray, which ends at a kink. If it is level, the entry
is a copy, and stays where it is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import float64, int32
from jaxprox._jax.loops import add_row, at, first, put, repeat, set_row
from jaxprox.linalg import updating
from jaxprox.linalg.padding import aligned
from jaxprox.solvers.methods.coordinate import faces
from jaxprox.solvers.methods.coordinate.faces import Face, Point
from jaxprox.solvers.methods.coordinate.model import EPS, Model

_STALE = 1 / 256
"""The share of its bend that an entry may gain or lose, and keep its place."""
_TINY = float(np.finfo(float).tiny)


class Factor(NamedTuple):
    inverse: updating.Inverse
    bends: Array
    """The penalty's curvature with which each slot joined, or inf."""
    traces: Array
    """Those of the inverse, scaled and raw. They say how far an error in the gradient moves x."""
    credit: Array
    """The entries that could have joined for what the sweeps have cost."""


def blank(size: int, xp: Any) -> Factor:
    rows = xp.zeros((size, size)) if xp is not np else aligned((size, size), float, zeroed=True)
    inverse = updating.Inverse(rows, int32(0))
    return Factor(inverse, xp.full(size, np.inf), xp.zeros(2), float64(0))


def emptied(factor: Factor, wanted: Array) -> Factor:
    """Also in the spare slots, which an earlier and larger set may have used."""
    slots = jnp.where(wanted, int32(len(factor.bends)), 0)
    bends = repeat(slots, lambda j, b: put(b, jnp.inf, j), factor.bends)
    inverse = factor.inverse._replace(rank=jnp.where(wanted, 0, factor.inverse.rank))
    return Factor(inverse, bends, jnp.where(wanted, 0, factor.traces), factor.credit)


def lacking(model: Model, factor: Factor, face: Face) -> Array:
    """The number of slots that would have to join."""

    def add(j: Array, count: Array) -> Array:
        return count + ((at(face.bend, j) < jnp.inf) & _differs(factor, face, j)).astype(float)

    return repeat(model.count, add, float64(0))


def _differs(factor: Factor, face: Face, j: Array) -> Array:
    old, new = at(factor.bends, j), at(face.bend, j)
    return ~(abs(new - old) <= _STALE * jnp.minimum(abs(new), abs(old))) | (old == jnp.inf)


def _squares(model: Model, v: Array, count: Array) -> Array:
    """The scaled and the raw squared length."""

    def add(j: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        square = at(v, j) ** 2
        return total[0] + at(model.diagonal, j) * square, total[1] + square

    return jnp.stack(repeat(count, add, (jnp.zeros(()), jnp.zeros(()))))


def trimmed(model: Model, factor: Factor, face: Face, count: Array) -> Factor:
    """Without the slots below `count` that are now held, or bend otherwise."""

    def advance(state: tuple[Array, Factor]) -> tuple[Array, Factor]:
        j, f = state
        inverse, row = updating.without(f.inverse, model.count, j)
        traces = jnp.maximum(f.traces - _squares(model, row, model.count), 0)
        f = Factor(inverse, put(f.bends, jnp.inf, j), traces, f.credit)
        return following(j + 1, f), f

    def following(start: Array, f: Factor) -> Array:
        return first(start, count, lambda j: (at(f.bends, j) < jnp.inf) & _differs(f, face, j))

    start = following(int32(0), factor), factor
    return lax.while_loop(lambda state: state[0] < count, advance, start)[1]


class Direction(NamedTuple):
    factor: Factor
    move: Array
    flat: Array
    """The last dependence that was level."""
    slot: Array
    extent: Array
    """No slot from here on is in the factor."""
    joins_left: Array
    ray: Any = float64(0)
    """If it is not 0, this multiple of `move` is the direction."""
    copies: Any = float64(0)
    """It is above 0 if any dependence was level, and bounds the scaled move of a sweep there."""
    squares: Any = np.zeros(2)


def direction(
    model: Model, factor: Factor, point: Point, flat: Array, most: Array, limits: tuple[Array, ...]
) -> Direction:
    """At `most` that many slots join. If that is negative, the direction is zero.

    `limits` are the scaled curvature and two slopes below which a direction counts as level. The
    second is the rounding of the data. It holds only where the penalty has no slope either, since
    the ray would then lead far away, and not to a kink nearby.
    """
    x, gradient, face = point
    count = jnp.where(most < 0, 0, model.count)

    def downhill(j: Array, b: Array) -> Array:
        slope = jnp.where(at(face.bend, j) < jnp.inf, at(gradient, j) + at(face.slope, j), 0)
        return put(b, -slope, j)

    def following(start: Array, f: Factor) -> Array:
        return first(
            start, count, lambda j: (at(face.bend, j) < jnp.inf) & (at(f.bends, j) == jnp.inf)
        )

    def advance(s: Direction) -> Direction:
        j, f, extent = s.slot, s.factor, jnp.maximum(s.extent, s.slot + 1)
        row = faces.hessian_row(model, x, face, j)
        move, curvature = updating.conjugate(f.inverse, extent, j, row)
        squares = _squares(model, move, extent)

        def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            pull = jnp.where(at(move, i) == 0, 0, abs(at(face.slope, i) * at(move, i)))
            return sums[0] + at(b, i) * at(move, i), sums[1] + pull

        slope, pull = repeat(extent, add, (jnp.zeros(()), jnp.zeros(())))
        slight = limits[1] + jnp.where(pull * pull <= limits[2] ** 2 * squares[0], limits[2], 0)
        floor = jnp.maximum(limits[0], 32 * EPS) * squares[0]
        joins = curvature > floor
        level = ~joins & (curvature >= -floor) & (slope * slope <= slight**2 * squares[0])
        ray = jnp.where(
            curvature < -floor, jnp.inf, abs(slope) / jnp.maximum(curvature, EPS * floor)
        )
        inverse = updating.joined(f.inverse, int32(len(x)), move, curvature, joins)
        bends = put(f.bends, jnp.where(joins, at(face.bend, j), jnp.inf), j)
        f = Factor(
            inverse,
            bends,
            f.traces + jnp.where(joins, squares / curvature, 0),
            jnp.maximum(f.credit - 1, 0),
        )
        flat = set_row(jnp.where(level, model.count, 0), s.flat, 1.0, move)
        ray = jnp.where(joins | level, 0, jnp.where(slope < 0, -ray, ray))
        empty = (at(row, j) == 0) & (at(x, j) == 0)  # Such a column hides no other direction.
        copies = jnp.where(
            level & ~empty, 2 * abs(slope) / jnp.sqrt(at(model.diagonal, j)) + _TINY, 0
        )
        copies = jnp.maximum(s.copies, copies)
        found = following(j + 1, f), extent, s.joins_left - 1, ray, copies, squares
        return Direction(f, move, flat, *found)

    b, zeros = repeat(count, downhill, jnp.zeros_like(x)), jnp.zeros_like(x)
    extent = jnp.where(factor.inverse.rank > 0, model.count, 0)
    s = Direction(factor, zeros, flat, following(int32(0), factor), extent, most)
    s = lax.while_loop(lambda s: (s.slot < count) & (s.ray == 0) & (s.joins_left > 0), advance, s)
    is_ray, inverse = s.ray != 0, s.factor.inverse
    rank = jnp.where(is_ray | (s.slot < count) | (most < 0), 0, inverse.rank)
    move = updating.solved(inverse._replace(rank=rank), count, b)[0]
    move = add_row(jnp.where(is_ray, count, 0), move, jnp.sign(s.ray), s.move)
    return s._replace(move=move, squares=_squares(model, move, count))
