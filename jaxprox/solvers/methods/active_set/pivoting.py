"""An active-set method for one lasso on a shared Gram matrix (Lawson and Hanson, 1974).

    repeat:
        if x minimises on its face: let in the column that most wants to join, or stop
        go to the minimiser on the face, or to the first entry that reaches zero, which leaves

A column that depends on the others moves along that dependence until one of them leaves. The
columns have unit length, and all is in float64, in loops that make one native kernel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import FALSE, TRUE, float64, int32
from jaxprox._jax.loops import add_row, at, dot_row, first, largest, put, repeat, set_row
from jaxprox.linalg import updating
from jaxprox.solvers.methods.coordinate.model import EPS, NOISE

_REFINEMENTS = 3
_NONE = int32(-1)


class Shared(NamedTuple):
    gram: Array
    columns: Array | None
    """If they are given, a row for each, the last steps take their gradients from the data."""
    ridges: Array
    precision: float


class Lane(NamedTuple):
    products: Array
    """Those of y with the columns."""
    y: Array | None
    length: Array
    """That of y."""
    low: Array
    high: Array
    """The penalty's slopes for a negative and for a positive entry."""
    max_steps: Array


class Active(NamedTuple):
    """It carries over to the next stage of a path."""

    inverse: updating.Inverse
    index: Array  # type: ignore[assignment]
    """Each slot's column, or -1."""
    signs: Array
    x: Array
    barred: Array
    """For each column, how much it must want to join. It is inf for those that have."""
    top: Any = int32(0)
    """No slot from here on has been used."""
    peak: Any = float64(0)
    """The most that any slot has added to the inverse's trace."""


class State(NamedTuple):
    active: Active
    gradient: Array
    downhill: Array
    """Minus the objective's gradient in the slots."""
    pending: Any = _NONE
    """The slot that has yet to join the inverse."""
    excess: Any = float64(0)
    """How much the last column wanted to join. In the end, by how little the nearest does not."""
    settled: Any = TRUE
    steps: Any = int32(0)
    refinements: Any = int32(0)
    last: Any = float64(0)
    """The squared length of the last step."""
    ended: Any = FALSE


def blank(slots: int, n: int) -> Active:
    inverse = updating.Inverse(jnp.zeros((slots, slots)), int32(0))
    return Active(inverse, jnp.full(slots, _NONE), jnp.zeros(slots), jnp.zeros(slots), jnp.zeros(n))


def emptied(a: Active, wanted: Array) -> Active:
    """As `blank`, at the cost of the slots that were used."""

    def free(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        index, x, rows = state
        return put(index, _NONE, i), put(x, 0, i), set_row(a.top, rows, 0.0, zeros, i)

    zeros, n = jnp.zeros_like(a.x), int32(len(a.barred))
    index, x, rows = repeat(jnp.where(wanted, a.top, 0), free, (a.index, a.x, a.inverse.rows))
    barred = set_row(jnp.where(wanted, n, 0), a.barred, 0.0, jnp.zeros_like(a.barred))
    rank, top, peak = (jnp.where(wanted, 0, v) for v in (a.inverse.rank, a.top, a.peak))
    return Active(updating.Inverse(rows, rank), index, a.signs, x, barred, top, peak)


def solve(shared: Shared, lane: Lane, active: Active) -> State:
    def advance(s: State) -> State:
        return _stepped(shared, lane, _priced(shared, lane, s))

    start = State(active, jnp.zeros_like(lane.products), jnp.zeros_like(active.x))
    return lax.while_loop(lambda s: ~s.ended & (s.steps < lane.max_steps), advance, start)


def slope(lane: Lane, a: Active, i: Array) -> Array:
    j = jnp.maximum(at(a.index, i), 0)
    return jnp.where(at(a.signs, i) > 0, at(lane.high, j), -at(lane.low, j))


def _priced(shared: Shared, lane: Lane, s: State) -> State:
    """If x has settled: with its gradient, and a new slot for any column that wants one."""
    a, n = s.active, jnp.where(s.settled, int32(len(s.gradient)), 0)
    top = jnp.where(s.settled, a.top, 0)

    def combined(count: Array, v: Array, sign: float, rows: Array) -> Array:
        def add(i: Array, v: Array) -> Array:
            j = at(a.index, i)
            return add_row(
                jnp.where(j < 0, 0, count), v, sign * at(a.x, i), rows, jnp.maximum(j, 0)
            )

        return repeat(top, add, v)

    gradient = combined(n, set_row(n, s.gradient, -1.0, lane.products), 1.0, shared.gram)
    vectors = gradient, lane.low, lane.high, a.barred
    excess, j = largest(lambda g, low, high, bar: jnp.maximum(g - low, -g - high) - bar, *vectors)
    moved = (s.steps == 0) & (a.top > 0)  # A new stage first settles the face that it was left.
    joins = s.settled & ~moved & (excess > NOISE * lane.length)
    slot = first(int32(0), a.top, lambda i: at(a.index, i) < 0)
    joins &= slot < len(a.x)
    refines = s.settled & ~joins & ~moved & (s.refinements < _REFINEMENTS) & (lane.y is not None)
    slot = jnp.minimum(slot, len(a.x) - 1)
    a = a._replace(
        index=put(a.index, jnp.where(joins, j, at(a.index, slot)), slot),
        signs=put(a.signs, jnp.where(joins, -jnp.sign(at(gradient, j)), at(a.signs, slot)), slot),
        barred=put(a.barred, jnp.where(joins, jnp.inf, at(a.barred, j)), j),
        top=jnp.where(joins, jnp.maximum(a.top, slot + 1), a.top),
    )
    if lane.y is not None and shared.columns is not None:
        m = jnp.where(refines, int32(len(lane.y)), 0)
        residual = combined(m, lane.y, -1.0, shared.columns)

    def gather(i: Array, downhill: Array) -> Array:
        j = jnp.maximum(at(a.index, i), 0)
        pull = -at(gradient, j)
        if lane.y is not None:
            exact = dot_row(m, residual, shared.columns, j) - at(shared.ridges, j) * at(a.x, i)
            pull = jnp.where(refines, exact, pull)
        return put(downhill, jnp.where(at(a.index, i) < 0, 0, pull - slope(lane, a, i)), i)

    return s._replace(
        active=a,
        gradient=gradient,
        downhill=repeat(jnp.where(s.settled, a.top, 0), gather, s.downhill),
        pending=jnp.where(joins, slot, s.pending),
        excess=jnp.where(s.settled, excess, s.excess),
        refinements=jnp.where(joins, 0, s.refinements + refines.astype(jnp.int32)),
        ended=s.settled & ~(joins | refines | moved),
    )


def _stepped(shared: Shared, lane: Lane, s: State) -> State:
    a, is_new, slot = s.active, s.pending >= 0, jnp.maximum(s.pending, 0)
    top = jnp.where(s.ended, 0, a.top)
    extent, j = jnp.where(is_new, top, 0), jnp.maximum(at(a.index, slot), 0)

    def gather(i: Array, row: Array) -> Array:
        return put(row, at(shared.gram, j, jnp.maximum(at(a.index, i), 0)), i)

    row = repeat(extent, gather, jnp.zeros_like(a.x))
    others = a.inverse._replace(rank=jnp.where(is_new, a.inverse.rank, 0))
    move, curvature = updating.conjugate(others, extent, slot, row)
    square = dot_row(extent, move, move[None], int32(0))
    level = is_new & (curvature <= (32 * shared.precision) ** 2 * square + 32 * EPS * square)
    # With no penalty to stop it, a slope within the data's rounding would lead far away.
    slight = 16 * shared.precision * lane.length
    slight = jnp.where(at(lane.low, j) + at(lane.high, j) <= slight, slight, NOISE * lane.length)
    level &= s.excess**2 <= slight**2 * square
    joins = is_new & ~level & (curvature > 32 * EPS * square)
    inverse, is_ray = updating.joined(a.inverse, top, move, curvature, joins), is_new & ~joins
    newton = inverse._replace(rank=jnp.where(is_ray | s.ended, 0, inverse.rank))
    direction = updating.solved(newton, top, s.downhill)[0]
    direction = add_row(jnp.where(is_ray, top, 0), direction, -at(a.signs, slot), move)

    def nearer(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        d = at(direction, i)
        t = jnp.where(at(a.signs, i) * d < 0, jnp.maximum(-at(a.x, i) / d, 0), jnp.inf)
        return jnp.minimum(t, best[0]), jnp.where(t < best[0], i, best[1])

    t, leaving = repeat(top, nearer, (jnp.where(is_ray, jnp.inf, 1.0), _NONE))
    refused = level | (t == jnp.inf)
    t, leaving = jnp.where(refused, 0, t), jnp.where(refused, slot, leaving)
    leaves, out = leaving >= 0, jnp.maximum(leaving, 0)
    x = add_row(top, a.x, t, direction)
    inverse = updating.without(inverse, top, out, leaves & ~refused)[0]
    column = jnp.maximum(at(a.index, out), 0)
    # A column that cannot move must want to much more before it is tried again.
    bar = jnp.where(leaves, jnp.where(t == 0, 2 * s.excess.clip(0), 0), at(a.barred, column))
    active = a._replace(
        inverse=inverse,
        index=put(a.index, jnp.where(leaves, _NONE, at(a.index, out)), out),
        x=put(x, jnp.where(leaves, 0, at(x, out)), out),
        barred=put(a.barred, bar, column),
        peak=jnp.maximum(a.peak, jnp.where(joins, square / curvature, 0)),
    )
    return s._replace(
        active=active,
        downhill=set_row(top, s.downhill, jnp.where(is_ray, 1, 1 - t), s.downhill),
        pending=jnp.where(is_ray & ~refused, s.pending, _NONE),
        settled=~leaves,
        steps=s.steps + 1,
        last=jnp.where(s.ended, s.last, dot_row(top, direction, direction[None], int32(0))),
    )
