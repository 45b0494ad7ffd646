"""Descents from more and more starts, until enough of them end at the same support.

The first start is given. The next few grow greedily, each with a bias of its own, and the rest come
from relaxed top-k shrinkage.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    TRUE,
    argmin,
    int32,
    namespace,
    squared,
    taken,
)
from jaxprox._jax.phases import each, select, when, while_loop
from jaxprox.recovery import relaxed_starts, schedules
from jaxprox.recovery.descent import Found, descend, nothing_found
from jaxprox.recovery.evidence import Goal
from jaxprox.recovery.models import ROWS_FOR_GREED, Fit, Squares
from jaxprox.recovery.problem import Options
from jaxprox.recovery.schedules import ALL_STAGES, TO_MINIMUM, is_small
from jaxprox.recovery.supports import EMPTY

# These were chosen as those of the schedules were.
_FEW_COLUMNS = 32
_VOTES, _VOTES_WITH_FEW_COLUMNS, _RELAXED_VOTES = 5, 10, 2
_GREEDY_STARTS_IF_LARGE = 3
_SAME, _SIMILAR = 1e-3, 0.1
"""Two fits count as such if no more than this share of one lies outside the other."""
_SHARES_OF_MOST = 0.85, 0.6, 0.72, 1.0
_SPARE_COLUMNS = 4
"""In an easy problem, a start has at most twice the columns of the best fit, and these."""


class Extent(NamedTuple):
    """How far a search may go. These are arrays where one compiled search serves several tasks."""

    n_descents: Array | int
    n_stages: Array | int


FULL = Extent(2**31 - 1, ALL_STAGES)
NEAREST_MINIMUM = Extent(1, TO_MINIMUM)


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


def search(
    model: Squares, goal: Goal, first: Array, options: Options, extent: Extent = FULL
) -> tuple[Found, Array]:
    """The best support that is found, and whether one with more slots is known to be better."""
    xp, n_starts = model.xp, options.n_starts
    quorum = _VOTES if model.columns.n > _FEW_COLUMNS else _VOTES_WITH_FEW_COLUMNS
    n_greedy = quorum + 1 if is_small(model) else _GREEDY_STARTS_IF_LARGE
    n_greedy = n_starts if model.is_dictionary else min(n_greedy, n_starts)
    unknown = xp.full_like(model.y_rounding, -np.inf)
    # In an easy problem, the start from a neighbouring size is mostly the best.
    hasty: Array | bool = False
    if extent is not FULL and model.exact and not is_small(model):
        hasty = (extent.n_descents == 1) & _has_rows_for(model, goal.k)

    def relax() -> tuple[Array, Array]:
        sizes = _trial_size(model, goal, n_greedy + xp.arange(n_starts, dtype=np.int32))
        estimates = relaxed_starts.estimates(model, sizes, options.n_steps)
        told = goal.chooses is False or not model.exact
        beyond = unknown if told else relaxed_starts.larger_score(model, estimates)
        return relaxed_starts.supports(model, estimates, sizes), beyond

    def advance(state: _State) -> _State:
        best, count = state.best, state.descents
        due = ~state.done & (count == n_greedy)
        relaxed, beyond = when(due, relax, (state.relaxed, state.beyond))
        start = xp.where(count < n_greedy, model.smallest, relaxed[xp.maximum(count - n_greedy, 0)])
        size = xp.minimum(_trial_size(model, goal, count), goal.k)
        ample = xp.minimum(size, 2 * best.fit.size + _SPARE_COLUMNS)
        size = xp.where(_is_easy(model, goal, best.fit), ample, size)
        schedule = schedules.schedule(model, goal, count, size, extent.n_stages)
        found = descend(model, goal, xp.where(count == 0, first, start), schedule, hasty)

        better = (found.value < best.value) | (count == 0)
        rival = select(better, best.fit.support, found.fit.support)
        best = select(better, found, best)._replace(
            costs=xp.minimum(best.costs, found.costs), moves=best.moves + found.moves
        )
        apart = _share_outside(best.fit, rival)
        ballot = xp.array([True, count >= n_greedy], np.int32)
        votes = xp.where(better, ballot, state.votes)
        votes = xp.where((apart <= _SAME) & (count > 0), state.votes + ballot, votes)

        # On a hard problem, greedy starts can all go wrong alike: they may miss a signal that has
        # many parts of one size, and on a large matrix they share a working set.
        easy = _is_easy(model, goal, best.fit)
        trusted = easy | (xp.logical_not(goal.chooses) & is_small(model))
        done = (votes[0] >= quorum) & (trusted | (votes[1] >= _RELAXED_VOTES))
        if model.is_dictionary:
            done |= easy & (count + 1 >= n_greedy)
        if not is_small(model):
            done |= easy & (apart <= _SIMILAR)
        done |= count + 1 >= xp.minimum(extent.n_descents, n_greedy + n_starts)
        return _State(best, relaxed, beyond, votes, count + 1, done)

    # The first descent's rival is its own start.
    nothing = nothing_found(model)
    nothing = nothing._replace(fit=nothing.fit._replace(support=first))
    relaxed, votes = xp.tile(model.empty, (n_starts, 1)), xp.zeros(2, np.int32)
    state = _State(nothing, relaxed, unknown, votes, votes[0], FALSE)
    state = while_loop(lambda state: ~state.done, advance, state)
    return state.best, state.beyond > -state.best.value


def without_swaps(model: Squares, k: Array, options: Options) -> Found:
    """The best of the relaxed starts, as they are."""
    sizes = model.xp.full(options.n_starts, k)
    estimates = relaxed_starts.estimates(model, sizes, options.n_steps)
    supports = relaxed_starts.supports(model, estimates, sizes)
    costs = each(lambda support: model.fit(support).cost, supports)
    return nothing_found(model)._replace(fit=model.fit(supports[argmin(costs)]), settled=TRUE)


def within(model: Squares, support: Array) -> Fit:
    """The best fit by any part of a support."""
    xp, size = model.xp, int32(len(support))
    part = dataclasses.replace(model, columns=model.columns.restricted(support), n_slots=int(size))
    schedule = schedules.schedule(part, part.goal(size), xp.zeros((), np.int32), size, TO_MINIMUM)
    start = xp.where(support != EMPTY, xp.arange(size, dtype=np.int32), EMPTY)
    fit = descend(part, part.goal(size), start, schedule).fit
    return fit._replace(support=taken(support, fit.support, EMPTY))


def _trial_size(model: Squares, goal: Goal, count: Array) -> Array:
    """The size of a start. Half the rows is about the most that can be recovered."""
    xp = model.xp
    most = xp.minimum(model.evidence.n_rows / 2, model.evidence.n_columns)
    size = xp.ceil(xp.array(_SHARES_OF_MOST, most.dtype)[count % len(_SHARES_OF_MOST)] * most)
    return xp.where(goal.chooses, xp.maximum(size.astype(np.int32), model.n_included), goal.k)


def _is_easy(model: Squares, goal: Goal, fit: Fit) -> Array:
    xp = model.xp
    size = xp.maximum(fit.size, 1).astype(fit.cost.dtype)
    if model.exact:  # The more of y that a fit leaves unexplained, the more columns it may lack.
        size /= xp.where(goal.chooses, xp.maximum(1 - fit.cost, 1e-3) ** 3, 1)
    return _has_rows_for(model, size)


def _has_rows_for(model: Squares, size: Array) -> Array:
    """Whether there are so many rows for each column that greedy searches seldom go wrong."""
    xp, m, n = model.xp, model.evidence.n_rows, model.evidence.n_columns
    size = xp.minimum(xp.maximum(size, 1).astype(m.dtype), n / np.e)
    return (m >= ROWS_FOR_GREED * size * xp.log(n / size)) | (n == 0)


def _share_outside(fit: Fit, support: Array) -> Array:
    """The share of a fit's squared coefficients that lies outside a support."""
    xp, sizes = namespace(fit.x), squared(fit.x).sum(1)
    inside = (fit.support[:, None] == support[None]).any(1)
    return xp.where(sizes.sum() > 0, xp.where(inside, 0, sizes).sum() / sizes.sum(), 0)
