"""A walk among the supports of one tableau. It goes uphill too, but undoes no recent move."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import argmax, argmin, taken
from jaxprox.recovery.models import Fit, Squares
from jaxprox.recovery.scores import Goal, margin
from jaxprox.recovery.tableau import Prices, Tableau

FREE = -1
"""The size of a leg on which the goal picks each move."""

_TENURE = 5
_STAY, _ADD, _SWAP, _REMOVE = range(4)


class Leg(NamedTuple):
    """One entry of each of a `Route`'s first three fields."""

    size: Array | int
    patience: int = 0
    exits: int = 0


class Route(NamedTuple):
    """Legs, each of which adds or removes columns greedily up to a size, and then makes swaps."""

    sizes: Array
    patience: Array
    """The number of moves without a gain that ends each leg."""
    exits: Array
    """Whether the walk ends after each leg, if it has found a better support by then."""
    bias: Array
    """A factor on each column's price, on the way to a size."""
    resumes: int
    """The leg at which every walk of a descent begins but the first."""


class Walk(NamedTuple):
    tableau: Tableau
    time: Array
    leg: Array
    idle: Array
    """The number of moves since the last gain."""
    moved_at: Array
    """When each column last joined or left."""
    feasible: Array
    """Nonnegative coefficients on the way to those of the tableau."""
    best: Array
    value: Array
    costs: Array
    """The least cost that was seen at each size."""


class _Move(NamedTuple):
    slot: Array
    removes: Array
    column: Array
    adds: Array


def walk(
    model: Squares, goal: Goal, tableau: Tableau, fit: Fit, value: Array, route: Route, first: Array
) -> Walk:
    """`tableau` and `value` are those of `fit`. `first` marks the first walk of a descent."""
    n, n_slots, n_legs = len(tableau.members), len(tableau.slots), len(route.sizes)
    bias, offset = taken(route.bias, tableau.members), 0 if model.exact else fit.cost - tableau.cost
    growth = jnp.array([0, 1, 0, -1], jnp.int32)
    most_moves = 12 * n_slots + 4 * route.patience.sum(dtype=jnp.int32)

    def advance(state: Walk) -> Walk:
        tableau, target = state.tableau, route.sizes[state.leg]
        size = (tableau.slots < n).sum(dtype=jnp.int32)
        floor = model.floor(tableau.x, taken(tableau.rounding, tableau.slots))
        cost, travels = tableau.cost + offset, (target != FREE) & (size != target)

        prices = _allowed(tableau.prices(model.nonnegative), state, size, travels, bias)
        swaps = prices.swap.min(0)
        joins, swaps_in, leaves = map(argmin, (prices.add, swaps, prices.remove))
        changes = jnp.stack([0 * cost, prices.add[joins], swaps[swaps_in], prices.remove[leaves]])
        values = goal.value(model.evidence, cost + changes, floor, size + growth)
        kind = jnp.where(target == FREE, 1 + argmin(values[1:]), _SWAP + jnp.sign(size - target))
        slots = leaves, argmax(tableau.slots), argmin(prices.swap[:, swaps_in]), leaves

        valid = ~(model.nonnegative & (jnp.real(tableau.x.sum(1)) < 0).any())
        better = valid & goal.beats(state.value, model.evidence, cost, floor, size)
        cost = jnp.where(valid, jnp.maximum(cost, floor), jnp.inf)
        gains = jnp.where(target == FREE, better, cost * (1 + margin(cost)) < state.costs[size])
        idle = jnp.where(gains | travels, 0, state.idle)
        goes_on = jnp.where(target == FREE, values[kind], changes[kind]) < jnp.inf
        goes_on &= travels | (idle < route.patience[state.leg])

        slot, column = jnp.stack(slots)[kind], jnp.where(kind == _ADD, joins, swaps_in)
        move = _Move(slot, goes_on & (kind != _ADD), column, goes_on & (kind != _REMOVE))
        if model.nonnegative:
            move, state = _towards_feasible(move, state)
            goes_on |= ~valid

        state = state._replace(
            best=jnp.where(better, tableau.support, state.best),
            value=jnp.where(better, values[_STAY], state.value),
            costs=state.costs.at[size].min(cost),
        )
        ends = route.exits[state.leg] & (state.value < value)
        moved = (
            jnp.where(move.removes, tableau.slots[move.slot], n),
            jnp.where(move.adds, move.column, n),
        )
        return state._replace(
            tableau=tableau.moved(*move),
            time=state.time + 1,
            leg=jnp.where(goes_on, state.leg, jnp.where(ends, n_legs, state.leg + 1)),
            idle=jnp.where(goes_on & ~travels, idle + 1, 0),
            moved_at=state.moved_at.at[jnp.stack(moved)].set(state.time, mode="drop"),
        )

    def walking(state: Walk) -> Array:
        return (state.leg < n_legs) & (state.time < most_moves)

    zero = jnp.int32(0)
    state = Walk(
        tableau=tableau,
        time=zero,
        leg=jnp.where(first, zero, route.resumes),
        idle=zero,
        moved_at=jnp.full(n, -_TENURE - 1, jnp.int32),
        feasible=jnp.real(fit.x.sum(1)),
        best=fit.support,
        value=value,
        costs=jnp.full(n_slots + 1, jnp.inf, value.dtype),
    )
    return lax.while_loop(walking, advance, state)


def _allowed(prices: Prices, state: Walk, size: Array, travels: Array, bias: Array) -> Prices:
    """The prices with the bias, and without the moves that would undo a recent one."""
    age, slots = state.time - state.moved_at, state.tableau.slots
    barred = age <= _TENURE
    held = ~travels & taken(age <= jnp.minimum(_TENURE, size // 3), slots)
    bias = jnp.where(travels, bias, 1)
    return Prices(
        add=jnp.where(barred, jnp.inf, prices.add * bias),
        remove=jnp.where(held, jnp.inf, prices.remove * bias.at[slots].get(mode="clip")),
        swap=jnp.where(held[:, None] | barred[None], jnp.inf, prices.swap),
    )


def _towards_feasible(move: _Move, state: Walk) -> tuple[_Move, Walk]:
    """As in Lawson and Hanson's method, the coefficient that would reach zero first must leave."""
    x, start = state.tableau.x.sum(1), state.feasible
    ratios = jnp.where(x < 0, start / (start - x), jnp.inf)
    forced = (x < 0).any()
    slot = jnp.where(forced, argmin(ratios), move.slot)
    move = _Move(slot, move.removes | forced, move.column, move.adds & ~forced)
    feasible = jnp.maximum(start + jnp.minimum(ratios.min(), 1) * (x - start), 0)
    feasible = feasible.at[slot].multiply(1 - move.removes.astype(x.dtype))
    return move, state._replace(feasible=feasible)
