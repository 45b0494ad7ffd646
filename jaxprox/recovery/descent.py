"""A local search from one support.

    repeat:
        price every column afresh, and build the tableau of the most promising
        propose the incumbent of a tabu search, and then the best single moves
        fit the proposals exactly, in turn, until one is better
    until none is

A tableau gathers rounding as it moves, and may hold only estimates, so only a fit is believed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    Carry,
    argmax,
    argmin,
    int32,
    put,
    taken,
    top,
)
from jaxprox._jax.phases import phase, select, when, while_loop
from jaxprox.recovery import tabu
from jaxprox.recovery.evidence import Goal
from jaxprox.recovery.models import Fit, Squares
from jaxprox.recovery.supports import EMPTY
from jaxprox.recovery.tableau import Tableau
from jaxprox.recovery.tabu import Schedule, Start

_SINGLE_MOVES = 8
_MOST_ROUNDS = 100
_VARIETY = 3
"""The power of the bias in the choice of a working set. It was chosen on patches of a picture."""
_CLEARLY = 1e-4
"""A swap that raises the cost by this share of it does so whatever the rounding."""


class Found(NamedTuple):
    fit: Fit
    value: Array
    settled: Array
    """Whether no single move was found to help."""
    costs: Array
    """The least cost that was seen at each size."""
    moves: Array


class _Proposals(NamedTuple):
    supports: Array
    untried: Array
    costs: Array
    moves: Array


def descend(
    model: Squares, goal: Goal, support: Array, schedule: Schedule, hasty: Array | bool = False
) -> Found:
    """The first round follows the whole schedule, and the later ones begin at `schedule.first`.

    If it is `hasty`, k columns that no swap improves get no tabu search.
    """
    xp = model.xp

    def propose(fit: Fit, value: Array, rounds: Array, nothing: _Proposals) -> _Proposals:
        def by_tabu_search(gains: Array | None = None) -> _Proposals:
            tableau = model.tableau(fit, gains)
            first = xp.where(rounds == 0, 0, int32(schedule.first))
            plan = schedule._replace(first=first, bias=taken(schedule.bias, tableau.members, 1))
            start = Start(fit.cost, value, model.least_floor)
            out = _proposals(tableau, start, goal, plan, model.exact, model.nonnegative)
            return out._replace(costs=out.costs[: model.n_slots + 1])

        if model.is_dictionary and model.exact:  # Each descent begins with another working set.
            gains, bias = model.promise(fit), xp.where(rounds == 0, schedule.bias**_VARIETY, 1)
            return by_tabu_search(xp.where(gains > 0, gains * bias, gains / bias))
        if hasty is False or not model.has_working_sets:
            return by_tabu_search()
        gains = model.promise(fit)
        settled = hasty & (fit.size == goal.k) & (fit.cost > fit.floor)
        settled &= gains.max() < -_CLEARLY * fit.cost
        nothing = nothing._replace(untried=xp.zeros_like(nothing.untried))
        return when(~settled, lambda: by_tabu_search(gains), nothing)

    def advance(state: Carry) -> Carry:
        found, queue, untried, rounds = state
        turn = argmax(untried)
        fit = model.fit(queue[turn])
        verdict = fit.cost, fit.floor, fit.size
        better, value = (rounds == 0) | goal.beats(found.value, *verdict), goal.value(*verdict)
        rest = _Proposals(queue, put(untried, turn, False), found.costs, int32(0))
        new = when(better & untried.any(), lambda: propose(fit, value, rounds, rest), rest)
        fit, value = select(better, (fit, value), (found.fit, found.value))
        costs, moves = xp.minimum(found.costs, new.costs), found.moves + new.moves
        found = Found(fit, value, ~new.untried.any(), costs, moves)
        return found, new.supports, new.untried, rounds + better.astype(np.int32)

    def searching(state: Carry) -> Array:
        return ~state[0].settled & (state[3] < _MOST_ROUNDS + model.n_slots)

    queue = xp.broadcast_to(support, (1 + _SINGLE_MOVES, len(support)))
    state = nothing_found(model), queue, xp.arange(len(queue)) == 0, int32(0)
    return while_loop(searching, advance, state)[0]


def nothing_found(model: Squares) -> Found:
    fit = model.unfitted(model.empty)
    costs = model.xp.full(model.n_slots + 1, fit.cost)
    return Found(fit, fit.cost, FALSE, costs, int32(0))


@phase("exact", "nonnegative")
def _proposals(
    tableau: Tableau, start: Start, goal: Goal, schedule: Schedule, exact: bool, nonnegative: bool
) -> _Proposals:
    end = tabu.search(tableau, start, goal, schedule, exact, nonnegative)
    singles, hopeful = _single_moves(tableau, start, goal, exact, nonnegative)
    untried = jnp.concatenate([(end.value < start.value)[None], hopeful])
    return _Proposals(jnp.concatenate([end.incumbent[None], singles]), untried, end.costs, end.time)


def _single_moves(
    tableau: Tableau, start: Start, goal: Goal, exact: bool, nonnegative: bool
) -> tuple[Array, Array]:
    """The supports after the most promising moves, and which of them are worth a fit."""
    prices, n = tableau.prices(nonnegative), len(tableau.members)
    slots = jnp.arange(len(tableau.slots), dtype=np.int32)
    floor = tabu.floor_of(tableau, start, exact)
    # One candidate for each column's addition, each slot's removal, and each column's best swap.
    costs = start.cost + jnp.concatenate([prices.add, prices.remove, prices.swap.min(0)])
    growth = np.repeat(np.array([1, -1, 0], np.int32), [n, len(slots), n])
    sizes = tableau.size + growth
    where = jnp.concatenate([jnp.full(n, argmax(tableau.slots)), slots, argmin(prices.swap)])
    what = jnp.concatenate([tableau.members, jnp.full_like(slots, EMPTY), tableau.members])
    values = goal.value(costs, floor, sizes)
    best = top(jnp.pad(-values, (0, _SINGLE_MOVES), constant_values=-np.inf), _SINGLE_MOVES)
    hopeful = goal.beats(start.value if exact else np.inf, costs[best], floor, sizes[best])
    moved = jnp.where(slots[None] == where[best, None], what[best, None], tableau.support[None])
    return moved, hopeful & (best < len(values))
