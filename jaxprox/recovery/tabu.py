"""Tabu search (Glover, 1989) among the supports of one tableau.

    repeat, until the schedule ends:
        price every addition, removal and swap of a column
        strike out the tabu moves, which would undo a recent one
        make the best move that is left, even if it goes uphill
        keep the support as the incumbent if it is the best so far

The schedule gives the search its strategic oscillation: a stage may lead to a smaller or a larger
support, from which the next comes back by another way. There is no aspiration criterion.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import argmax, argmin, squared, taken, weighted
from jaxprox.recovery.evidence import Goal, margin
from jaxprox.recovery.prices import Prices
from jaxprox.recovery.supports import EMPTY
from jaxprox.recovery.tableau import Tableau

ANY_SIZE = -1

_TENURE = 5
"""The number of moves for which a column may not move back."""
_STAY, _ADD, _SWAP, _REMOVE = range(4)


class Stage(NamedTuple):
    size: Array | int
    """Columns are added or removed up to this size, and then swapped. With `ANY_SIZE`, the goal
    picks the kind of each move."""
    patience: Array | int = 0
    """The number of moves without a gain that ends the stage."""
    last_if_better: Array | int = False
    """Whether the search ends with this stage, if it has beaten its start by then."""


class Schedule(NamedTuple):
    stages: Array
    """A row for each `Stage`."""
    first: Array | int
    """The stage at which to begin."""
    most_moves: Array
    bias: Array
    """A factor on each column's price on the way to a size, which diversifies the search."""


class Start(NamedTuple):
    """The exact fit of the tableau's support."""

    cost: Array
    value: Array
    least_floor: Array


class State(NamedTuple):
    tableau: Tableau
    time: Array
    stage: Array
    idle: Array
    """The number of moves since the last gain."""
    moved_at: Array
    """The tabu list: when each column last joined or left."""
    feasible: Array
    """Nonnegative coefficients on the way to those of the tableau."""
    incumbent: Array
    value: Array
    """The incumbent's."""
    costs: Array
    """The least cost that was seen at each size."""


class _Move(NamedTuple):
    slot: Array
    removes: Array
    column: Array
    adds: Array


def search(
    tableau: Tableau, start: Start, goal: Goal, schedule: Schedule, exact: bool, nonnegative: bool
) -> State:
    """Unless the prices are `exact`, the tableau's cost differs from the loss by a constant."""
    n_stages, offset = len(schedule.stages), 0 if exact else start.cost - tableau.cost

    def advance(state: State) -> State:
        tableau, stage = state.tableau, Stage(*schedule.stages[state.stage])
        size, cost = tableau.size, tableau.cost + offset
        floor, free = floor_of(tableau, start, exact), stage.size == ANY_SIZE
        resizing = ~free & (size != stage.size)

        prices = _admissible(tableau.prices(nonnegative), state, size, resizing, schedule.bias)
        changes, slots, columns = _best_of_each_kind(prices, tableau)
        values = goal.value(cost + changes, floor, size + jnp.array([0, 1, 0, -1], jnp.int32))
        kind = jnp.where(free, 1 + argmin(values[1:]), _SWAP + jnp.sign(size - stage.size))

        feasible = ~(nonnegative & (tableau.x.sum(1).real < 0).any())
        better = feasible & goal.beats(state.value, cost, floor, size)
        cost = jnp.where(feasible, jnp.maximum(cost, floor), jnp.inf)
        gained = jnp.where(free, better, cost * (1 + margin(cost)) < state.costs[size])
        state = state._replace(
            incumbent=jnp.where(better, tableau.support, state.incumbent),
            value=jnp.where(better, values[_STAY], state.value),
            costs=state.costs.at[size].min(cost),
        )

        idle = jnp.where(gained | resizing, 0, state.idle)
        moves = jnp.where(free, values[kind], changes[kind]) < jnp.inf
        moves &= resizing | (idle < stage.patience)
        move = _Move(slots[kind], moves & (kind != _ADD), columns[kind], moves & (kind != _REMOVE))
        if nonnegative:
            move, state = _towards_feasible(move, state)
            moves |= ~feasible
        finished = (stage.last_if_better > 0) & (state.value < start.value)
        return _after(move, state)._replace(
            stage=jnp.where(moves, state.stage, jnp.where(finished, n_stages, state.stage + 1)),
            idle=jnp.where(moves & ~resizing, idle + 1, 0),
        )

    def running(state: State) -> Array:
        return (state.stage < n_stages) & (state.time < schedule.most_moves)

    state = State(
        tableau=tableau,
        time=jnp.int32(0),
        stage=jnp.asarray(schedule.first, jnp.int32),
        idle=jnp.int32(0),
        moved_at=jnp.full(len(tableau.members), -_TENURE - 1, jnp.int32),
        feasible=tableau.x.sum(1).real,
        incumbent=tableau.support,
        value=start.value,
        costs=jnp.full(len(tableau.slots) + 1, jnp.inf, start.value.dtype),
    )
    return lax.while_loop(running, advance, state)


def floor_of(tableau: Tableau, start: Start, exact: bool) -> Array:
    """As `Fit.floor`."""
    errors = weighted(taken(tableau.rounding, tableau.slots), tableau.x)
    return start.least_floor + (squared(errors).sum() if exact else 0)


def _admissible(prices: Prices, state: State, size: Array, resizing: Array, bias: Array) -> Prices:
    """The prices without the tabu moves. A small support holds its new columns for less long."""
    age, slots = state.time - state.moved_at, state.tableau.slots
    barred = age <= _TENURE
    held = ~resizing & taken(age <= jnp.minimum(_TENURE, size // 3), slots)
    bias = jnp.where(resizing, bias, 1)
    return Prices(
        add=jnp.where(barred, jnp.inf, prices.add * bias),
        remove=jnp.where(held, jnp.inf, prices.remove * taken(bias, slots, 1)),
        swap=jnp.where(held[:, None] | barred[None], jnp.inf, prices.swap),
    )


def _best_of_each_kind(prices: Prices, tableau: Tableau) -> tuple[Array, Array, Array]:
    """Its change in the cost, its slot and its column."""
    swaps = prices.swap.min(0)
    joins, swaps_in, leaves = map(argmin, (prices.add, swaps, prices.remove))
    changes = jnp.zeros((), swaps.dtype), prices.add[joins], swaps[swaps_in], prices.remove[leaves]
    slots = leaves, argmax(tableau.slots), argmin(prices.swap[:, swaps_in]), leaves
    return jnp.stack(changes), jnp.stack(slots), jnp.stack([joins, joins, swaps_in, joins])


def _after(move: _Move, state: State) -> State:
    leaves = jnp.where(move.removes, state.tableau.slots[move.slot], EMPTY)
    joins = jnp.where(move.adds, move.column, EMPTY)
    members = jnp.arange(len(state.moved_at), dtype=jnp.int32)
    return state._replace(
        tableau=state.tableau.moved(*move),
        time=state.time + 1,
        moved_at=jnp.where((members == leaves) | (members == joins), state.time, state.moved_at),
    )


def _towards_feasible(move: _Move, state: State) -> tuple[_Move, State]:
    """As in Lawson and Hanson's method, the coefficient that would reach zero first must leave."""
    x, start = state.tableau.x.sum(1), state.feasible
    ratios = jnp.where(x < 0, start / (start - x), jnp.inf)
    forced = (x < 0).any()
    slot = jnp.where(forced, argmin(ratios), move.slot)
    move = _Move(slot, move.removes | forced, move.column, move.adds & ~forced)
    feasible = jnp.maximum(start + jnp.minimum(ratios.min(), 1) * (x - start), 0)
    feasible = feasible.at[slot].multiply(1 - move.removes.astype(x.dtype))
    return move, state._replace(feasible=feasible)
