"""The stages of each tabu search. The first three reach a local minimum, and the rest leave it."""

import numpy as np
from jax import Array

from jaxprox.recovery.evidence import Goal
from jaxprox.recovery.models import SMALL_MATRIX, Squares
from jaxprox.recovery.tabu import ANY_SIZE, Schedule, Stage

TO_MINIMUM, ALL_STAGES = 3, 6

# These were chosen on Gaussian matrices from 25 x 100 to 2,000 x 10,000, and against exhaustive
# search on real tables.
_PATIENCE, _PATIENCE_IF_LARGE, _SWAPS_BEFORE_PRUNING = 10, 4, 6
_WIDEST_BIAS = 3.0
_MOVES_FOR_A_SLOT, _MOVES_FOR_PATIENCE = 12, 4
"""Together they bound a search that rounding sends in circles."""


def is_small(model: Squares) -> bool:
    """Whether a descent is so cheap that every problem deserves several."""
    return len(model.y) * model.columns.n <= SMALL_MATRIX


def schedule(
    model: Squares, goal: Goal, count: Array, size: Array, n_stages: Array | int
) -> Schedule:
    """For the descent of this number. If k is chosen, all but the first grow to `size`."""
    xp, is_first = model.xp, count == 0
    told, sweep, prune = (
        xp.array(stages, np.int32)
        for stages in (_regrowing(model, goal.k), _sweeping(model, goal.k), _pruning(model, size))
    )
    stages = xp.where(goal.chooses, xp.where(is_first, sweep, prune), told)
    wanted = xp.arange(ALL_STAGES, dtype=np.int32)[:, None] < n_stages
    stages = xp.where(wanted, stages, xp.array([Stage(ANY_SIZE)], np.int32))
    patience = stages[:, 1].sum(dtype=np.int32)

    noise = model.columns.noise(count)[0]
    spread = xp.minimum(1 + count.astype(noise.dtype) / 2, _WIDEST_BIAS)
    return Schedule(
        stages=stages,
        first=TO_MINIMUM - 1,
        most_moves=_MOVES_FOR_A_SLOT * model.n_slots + _MOVES_FOR_PATIENCE * patience,
        bias=xp.exp(xp.where(goal.chooses & is_first, 0, spread * noise)),
    )


def _regrowing(model: Squares, k: Array) -> list[Stage]:
    """Told k, the search leaves a local minimum by dropping half the columns and growing again."""
    to_minimum = [Stage(k), Stage(k, last_if_better=not model.sees_far), _settling(model)]
    return [*to_minimum, Stage(k // 2), Stage(k), _settling(model)]


def _sweeping(model: Squares, max_k: Array) -> list[Stage]:
    """The first descent that chooses k has a good start. It ends by passing every size."""
    return [Stage(ANY_SIZE), Stage(ANY_SIZE), _settling(model), Stage(max_k), Stage(0), Stage(0)]


def _pruning(model: Squares, size: Array) -> list[Stage]:
    """A later one grows past the best size, and is then pruned."""
    swaps = _SWAPS_BEFORE_PRUNING if model.exact and is_small(model) else 0
    to_minimum = [Stage(size, swaps), Stage(0, last_if_better=True), _settling(model)]
    return [*to_minimum, *[Stage(ANY_SIZE)] * 3]


def _settling(model: Squares) -> Stage:
    patience = _PATIENCE if is_small(model) else _PATIENCE_IF_LARGE
    patience = patience if model.sees_far else 1
    return Stage(ANY_SIZE, patience, last_if_better=True)
