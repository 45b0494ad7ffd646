"""Descents from more and more starts, until enough of them agree.

The first start is given. The next few grow greedily, each with a bias of its own, and the rest come
from relaxed top-k shrinkage.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._arrays import argmin, squared
from jaxprox._jax.batching import when
from jaxprox.recovery import continuation
from jaxprox.recovery.descent import Found, descend, nothing_found
from jaxprox.recovery.models import Fit, Squares
from jaxprox.recovery.scores import Goal
from jaxprox.recovery.walk import FREE, Leg, Route

# These were chosen on Gaussian matrices from 25 x 100 to 2,000 x 10,000, and against exhaustive
# search on real tables.
_SMALL_MATRIX, _FEW_COLUMNS = 2**15, 32
_GREEDY_STARTS, _GREEDY_STARTS_IF_LARGE = 6, 3
_VOTES, _VOTES_WITH_FEW_COLUMNS, _RELAXED_VOTES = 5, 10, 2
_SAME, _SIMILAR = 1e-3, 0.1
_ROWS_FOR_GREED = 2.0
_SHARES_OF_MOST = 0.85, 0.6, 0.72, 1.0
_WIDEST_BIAS = 3.0


class Effort(NamedTuple):
    n_starts: int = 16
    n_steps: int = 200


class Extent(NamedTuple):
    """How far a search may go. These are arrays where one compiled search serves several tasks."""

    n_descents: Array | int
    n_legs: Array | int
    """How many legs of its route each descent walks."""


FULL = Extent(2**31 - 1, 6)
NEAREST_MINIMUM = Extent(1, 3)


class _State(NamedTuple):
    best: Found
    relaxed: Array
    """The supports of the relaxed starts, once they are needed."""
    beyond: Array
    """The best score that those starts gave to a support too large for the slots."""
    votes: Array
    """The number of descents that ended where the best one did, and of relaxed ones among them."""
    descents: Array
    done: Array


def is_small(model: Squares) -> bool:
    """Whether a descent is so cheap that every problem deserves several."""
    return len(model.y) * model.columns.n <= _SMALL_MATRIX


def search(
    model: Squares, goal: Goal, first: Array, effort: Effort, extent: Extent
) -> tuple[Found, Array]:
    """The best support that is found, and whether one with more slots is known to be better."""
    empty = jnp.full_like(first, model.columns.n)
    n_greedy = min(_GREEDY_STARTS if is_small(model) else _GREEDY_STARTS_IF_LARGE, effort.n_starts)
    unknown = jnp.full_like(model.y_rounding, -jnp.inf)

    def relaxed_starts() -> tuple[Array, Array]:
        sizes = _trial_size(model, goal, n_greedy + jnp.arange(effort.n_starts, dtype=jnp.int32))
        estimates = continuation.estimates(model, sizes, effort.n_steps)
        supports = continuation.supports(estimates, sizes, len(first))
        if goal.chooses is False or not model.exact:
            return supports, unknown
        return supports, continuation.larger_score(model, estimates, len(first))

    def advance(state: _State) -> _State:
        best, count = state.best, state.descents
        due = ~state.done & (count == n_greedy)
        relaxed, beyond = when(due, relaxed_starts, (state.relaxed, state.beyond))
        start = jnp.where(
            count < n_greedy, jnp.where(count == 0, first, empty), relaxed[count - n_greedy]
        )
        found = descend(model, goal, start, _route(model, goal, count, best.fit, extent))

        better = (found.value < best.value) | (count == 0)
        totals = {"costs": jnp.minimum(best.costs, found.costs), "moves": best.moves + found.moves}
        # The first descent's rival is its own start.
        rival = jnp.where(better, best.fit.support, found.fit.support)
        best = optax.tree.where(better, found, best)._replace(**totals)
        apart = _share_outside(best.fit, rival)
        agrees = (apart <= _SAME) & (count > 0)
        ballot = jnp.stack([jnp.bool(True), count >= n_greedy]).astype(jnp.int32)
        votes = jnp.where(agrees, state.votes + ballot, jnp.where(better, ballot, state.votes))
        needed, relaxed_needed = _votes_needed(model, goal, best.fit)
        done = (votes[0] >= needed) & (votes[1] >= relaxed_needed)
        if not is_small(model):
            done |= _is_easy(model, goal, best.fit) & (apart <= _SIMILAR)
        count += 1
        done |= count >= jnp.minimum(extent.n_descents, n_greedy + effort.n_starts)
        return _State(best, relaxed, beyond, votes, count, done)

    relaxed, votes = jnp.tile(empty, (effort.n_starts, 1)), jnp.zeros(2, jnp.int32)
    state = _State(nothing_found(model, first), relaxed, unknown, votes, votes[0], jnp.bool(False))
    state = lax.while_loop(lambda state: ~state.done, advance, state)
    return state.best, state.beyond > -state.best.value


def without_swaps(model: Squares, goal: Goal, n_slots: int, effort: Effort) -> Found:
    """The best of the relaxed starts, as they are."""
    sizes = jnp.full(effort.n_starts, goal.k)
    supports = continuation.supports(
        continuation.estimates(model, sizes, effort.n_steps), sizes, n_slots
    )
    costs = lax.map(lambda support: model.fit(support).cost, supports)
    fit = model.fit(supports[argmin(costs)])
    return nothing_found(model, fit.support)._replace(fit=fit, settled=jnp.bool(True))


def within(model: Squares, support: Array) -> Fit:
    """The best fit by any part of a support."""
    size = len(support)
    part = dataclasses.replace(model, columns=model.columns.restricted(support), working_set=size)
    goal = Goal(jnp.int32(size), False)
    route = _route(part, goal, jnp.int32(0), part.unfitted(support), NEAREST_MINIMUM)
    fit = descend(part, goal, jnp.arange(size, dtype=jnp.int32), route).fit
    columns = support.at[fit.support].get(mode="fill", fill_value=model.columns.n)
    return fit._replace(support=columns)


def _route(model: Squares, goal: Goal, count: Array, best: Fit, extent: Extent) -> Route:
    """Three legs lead from the start to a local minimum, and three more out of it."""
    first = count == 0
    size = jnp.minimum(_trial_size(model, goal, count), goal.k)
    size = jnp.where(
        _is_easy(model, goal, best), jnp.minimum(size, 2 * model.size(best.support) + 4), size
    )
    told, sweep, prune = (
        jnp.array(legs, jnp.int32)
        for legs in (_regrowing(model, goal.k), _sweeping(model, goal.k), _pruning(model, size))
    )
    legs = jnp.where(goal.chooses, jnp.where(first, sweep, prune), told)
    walked = jnp.arange(len(legs), dtype=jnp.int32)[:, None] < extent.n_legs
    legs = jnp.where(walked, legs, jnp.array([Leg(FREE)], jnp.int32))

    noise = _arrays.noise(model.columns.squares, count)
    spread = jnp.minimum(1 + count.astype(noise.dtype) / 2, _WIDEST_BIAS)
    bias = jnp.exp(jnp.where(goal.chooses & first, 0, spread * noise))
    return Route(legs[:, 0], legs[:, 1], legs[:, 2] > 0, bias, resumes=2)


def _regrowing(model: Squares, k: Array) -> list[Leg]:
    """Told k, the walk leaves a local minimum by dropping half the columns and growing again."""
    patience = _patience(model)
    to_minimum = [Leg(k), Leg(k, exits=int(not model.exact)), Leg(FREE, patience, exits=1)]
    return [*to_minimum, Leg(k // 2), Leg(k), Leg(FREE, patience)]


def _sweeping(model: Squares, max_k: Array) -> list[Leg]:
    """The first descent that chooses k has a good start. It ends by passing every size."""
    to_minimum = [Leg(FREE), Leg(FREE), Leg(FREE, _patience(model), exits=1)]
    return [*to_minimum, Leg(max_k), Leg(0), Leg(0)]


def _pruning(model: Squares, size: Array) -> list[Leg]:
    """A later one grows past the best size, and is then pruned."""
    swaps = 6 if model.exact and is_small(model) else 0
    to_minimum = [Leg(size, swaps), Leg(0, exits=1), Leg(FREE, _patience(model), exits=1)]
    return [*to_minimum, *[Leg(FREE)] * 3]


def _patience(model: Squares) -> int:
    """The prices of a logistic loss hold for few moves."""
    return 1 if not model.exact else 10 if is_small(model) else 4


def _trial_size(model: Squares, goal: Goal, count: Array) -> Array:
    """The size of a start. Half the rows is about the most that can be recovered."""
    most = jnp.minimum(model.evidence.n_rows / 2, model.evidence.n_columns)
    size = jnp.ceil(jnp.array(_SHARES_OF_MOST, most.dtype)[count % 4] * most)
    return jnp.where(goal.chooses, size.astype(jnp.int32), goal.k)


def _votes_needed(model: Squares, goal: Goal, best: Fit) -> tuple[int, Array]:
    """How many descents must agree, and how many of those must be relaxed ones.

    On a hard problem, greedy starts can all go wrong alike: they may miss a signal that has many
    parts of one size, and on a large matrix they share a working set.
    """
    trusted = _is_easy(model, goal, best) | (~jnp.bool(goal.chooses) & is_small(model))
    votes = _VOTES if model.columns.n > _FEW_COLUMNS else _VOTES_WITH_FEW_COLUMNS
    return votes, jnp.where(trusted, 0, _RELAXED_VOTES)


def _is_easy(model: Squares, goal: Goal, fit: Fit) -> Array:
    """Whether there are so many rows for each column that greedy searches seldom go wrong."""
    m, n = model.evidence.n_rows, model.evidence.n_columns
    size = jnp.maximum(model.size(fit.support), 1).astype(m.dtype)
    if model.exact:  # The more of y that a fit leaves unexplained, the more columns it may lack.
        size /= jnp.where(goal.chooses, jnp.maximum(1 - fit.cost, 1e-3) ** 3, 1)
    size = jnp.minimum(size, n / jnp.e)
    return (m >= _ROWS_FOR_GREED * size * jnp.log(n / size)) | (n == 0)


def _share_outside(fit: Fit, support: Array) -> Array:
    """The share of a fit's squared coefficients that lies outside a support."""
    sizes, inside = squared(fit.x).sum(1), (fit.support[:, None] == support[None]).any(1)
    return jnp.where(sizes.sum() > 0, jnp.where(inside, 0, sizes).sum() / sizes.sum(), 0)
