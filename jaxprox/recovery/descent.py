"""A local search from one support: a tabu walk in the tableau, checked by exact fits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._arrays import Carry, argmax, argmin
from jaxprox._jax.batching import when
from jaxprox.recovery.models import Fit, Squares
from jaxprox.recovery.scores import Goal
from jaxprox.recovery.tableau import Tableau
from jaxprox.recovery.walk import Route, walk

_SINGLE_MOVES = 8
_MOST_ROUNDS = 100


class Found(NamedTuple):
    fit: Fit
    value: Array
    settled: Array
    """Whether no single move was found to help."""
    costs: Array
    """The least cost that was seen at each size."""
    moves: Array


def descend(model: Squares, goal: Goal, support: Array, route: Route) -> Found:
    """Each round prices every column afresh, and takes the first proposal that a fit bears out."""
    n_slots = len(support)

    def propose(fit: Fit, value: Array, first: Array) -> Carry:
        tableau = model.tableau(fit)
        path = walk(model, goal, tableau, fit, value, route, first)
        singles, hopeful = _single_moves(model, goal, tableau, fit, value)
        supports = jnp.concatenate([path.best[None], singles])
        untried = jnp.concatenate([(path.value < value)[None], hopeful])
        return jnp.minimum(supports, model.columns.n), untried, path.costs, path.time

    def advance(state: Carry) -> Carry:
        found, supports, untried, rounds = state
        turn = argmax(untried)
        fit = model.fit(supports[turn])
        verdict = model.evidence, fit.cost, fit.floor, model.size(fit.support)
        better, value = (rounds == 0) | goal.beats(found.value, *verdict), goal.value(*verdict)
        unchanged = supports, untried.at[turn].set(False), found.costs, jnp.int32(0)
        supports, untried, costs, moves = when(
            better & untried.any(), lambda: propose(fit, value, rounds == 0), unchanged
        )
        fit, value = optax.tree.where(better, (fit, value), (found.fit, found.value))
        costs, moves = jnp.minimum(found.costs, costs), found.moves + moves
        found = Found(fit, value, ~untried.any(), costs, moves)
        return found, supports, untried, rounds + better.astype(jnp.int32)

    def searching(state: Carry) -> Array:
        return ~state[0].settled & (state[3] < _MOST_ROUNDS + n_slots)

    supports = jnp.tile(support, (1 + _SINGLE_MOVES, 1))
    state = nothing_found(model, support), supports, jnp.arange(len(supports)) == 0, jnp.int32(0)
    return lax.while_loop(searching, advance, state)[0]


def nothing_found(model: Squares, support: Array) -> Found:
    fit = model.unfitted(support)
    return Found(fit, fit.cost, jnp.bool(False), jnp.full(len(support) + 1, fit.cost), jnp.int32(0))


def _single_moves(
    model: Squares, goal: Goal, tableau: Tableau, fit: Fit, value: Array
) -> tuple[Array, Array]:
    """The supports after the most promising moves, and which of them are worth a fit."""
    prices, size, n = (
        tableau.prices(model.nonnegative),
        model.size(fit.support),
        len(tableau.members),
    )
    slots = jnp.arange(len(fit.support), dtype=jnp.int32)
    # One candidate for each column's addition, each slot's removal, and each column's best swap.
    changes = jnp.concatenate([prices.add, prices.remove, prices.swap.min(0)])
    growth = jnp.asarray(np.repeat([1, -1, 0], [n, len(slots), n]), jnp.int32)
    vacancy = jnp.full(n, argmax(tableau.slots))
    where = jnp.concatenate([vacancy, slots, argmin(prices.swap)])
    what = jnp.concatenate(
        [tableau.members, jnp.full_like(slots, model.columns.n), tableau.members]
    )
    costs = fit.cost + changes
    values = goal.value(model.evidence, costs, fit.floor, size + growth)
    merits = jnp.pad(-values, (0, _SINGLE_MOVES), constant_values=-jnp.inf)
    best = lax.top_k(merits, _SINGLE_MOVES)[1]
    bar = value if model.exact else jnp.full_like(value, jnp.inf)
    hopeful = goal.beats(bar, model.evidence, costs[best], fit.floor, size + growth[best])
    supports = jnp.where(slots[None] == where[best, None], what[best, None], fit.support[None])
    return supports, hopeful & (best < len(values))
