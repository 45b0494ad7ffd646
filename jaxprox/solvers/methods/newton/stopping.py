"""Decides whether `minimize` has converged, by evidence that sees flat directions.

A pass moves x to the minimiser of a fresh model, so its move measures the error that was there.
That holds only if its solve saw every flat direction, and rounding did not swamp it. So the error
that a residual or a rounding could cause along the flattest direction is counted too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, int32, namespace, scalar
from jaxprox._jax.phases import select, when
from jaxprox._jax.reductions import sums
from jaxprox.solvers.methods.newton import subproblem
from jaxprox.solvers.methods.newton.model import Model
from jaxprox.solvers.solution import THRESHOLD_SHARE, Status, first_that_holds, tolerable

_PATIENCE = 4
"""The passes that may go by with no progress."""


class Flatness(NamedTuple):
    curvature: Array
    """The least on the face, relative to that of a single entry. It is 0 if it is not known."""
    length_ratio: Array
    """That direction's length in the user's units, over its scaled length."""
    pull: Array
    """The size of the gradient's entries along it, which the penalty balances."""
    degenerate: Array
    """Whether the objective is constant along it, as it is between two copies of a column."""
    lasting: Array
    """Whether it was found on a face that had settled, so that the next pass may rely on it."""


class Record(NamedTuple):
    flatness: Flatness
    errors: tuple[Array, Array]
    """Those of the last two passes."""
    step: Array
    """The last move, relative to x."""
    best_step: Array
    idle: Array
    stationary: Array
    """Whether the gradient was rounding on a degenerate face, since the last progress."""
    passes: Array
    factor: Array
    """That on the penalty in the last pass."""


def blank(dtype: np.dtype) -> Record:
    zero, inf, none = scalar(0, dtype), scalar(np.inf, dtype), int32(0)
    flatness = Flatness(zero, zero, zero, FALSE, FALSE)
    return Record(flatness, (inf, inf), inf, inf, none, FALSE, none, inf)


class Reading(NamedTuple):
    """What one pass showed. Errors are relative to x."""

    flatness: Flatness
    step: Array
    error: Array
    """The step, and what the solve's residual could add. It is inf if the flatness is not known."""
    rounding: Array
    """A pessimistic estimate of what rounding could add."""
    grain: Array
    """The error that half a digit of the gradient hides, however often it is rounded afresh."""
    stationary: Array
    whole: Array
    size: Array
    """The scaled length of x."""
    distance: Array
    """That of the move."""

    def within(self, tol: Array) -> Array:
        """Whether this pass alone shows that the error is."""
        return self.whole & (self.error + self.rounding <= tol)


def read(
    model: Model,
    state: subproblem.State,
    known: Flatness,
    curvature_along: Callable[[Array], Array],
) -> Reading:
    """`curvature_along` a move comes from A, since a Gram matrix rounds too much for the test."""
    (x, _, subgradient, _), out = state.point, state.evidence
    xp, info, root = namespace(x), np.finfo(x.dtype), model.root
    eps, least, move = float(info.eps), root.min(), x - model.x
    used = (x != 0) | (model.x != 0)
    extent = abs(x) + xp.where(used, THRESHOLD_SHARE * abs(subgradient) / root**2, 0)
    change = xp.maximum(abs(move), abs(out.direction))
    slope = xp.where(out.direction == 0, 0, model.gradient + subgradient) / root
    vectors = (root * extent, least * extent, root * change, least * change, root * move, slope)
    *squares, changes = sums(
        *(v**2 for v in (*vectors, least * out.probe.direction, subgradient * out.probe.direction)),
        (x == 0) != (model.x == 0),
    )
    size, raw_size, scaled, raw, distance, slope, length_ratio, pull = (s**0.5 for s in squares)

    def is_flat() -> Array:
        return abs(curvature_along(out.probe.direction)) <= (32 * eps) ** 2

    degenerate = when(out.probe.level, is_flat, FALSE)
    lasting = out.whole & ((out.probe.curvature > 0) | degenerate)
    found = Flatness(out.probe.curvature, length_ratio, pull, degenerate, lasting)
    flatness = select(out.whole & (changes == 0) & known.lasting, known, found)
    relative = xp.maximum(1 / size, flatness.length_ratio / raw_size)
    rigid = (flatness.curvature == np.inf) | (size == 0)
    amplification = xp.where(rigid, 0, relative / flatness.curvature)

    step = xp.where(scaled == 0, 0, xp.maximum(scaled / size, raw / raw_size))
    noise = eps * (size + model.residual)
    underflows = (noise > 0) & (noise * model.penalty.unit < float(info.tiny) / least)
    error = step + out.unsolved * amplification
    error = xp.where(underflows | xp.isnan(error), np.inf, error)
    stationary = flatness.degenerate & (slope <= 64 * noise) & ~underflows
    errors = step, error, noise * amplification, eps / 2 * flatness.pull * amplification
    return Reading(flatness, *errors, stationary, out.whole, size, distance)


def judge(
    record: Record, reading: Reading, tol: Array, complete: Array, descended: Array
) -> tuple[Record, Array]:
    """The new record, and the status.

    Each pass starts a rounding away from the last, so its gradient is rounded afresh. Once
    rounding is all that moves x, the steps are samples of the error that it causes.

    Args:
        record: That of the earlier passes.
        reading: This pass's.
        tol: The user's.
        complete: Whether the pass was free to move every entry that wanted to.
        descended: Whether the objective is known to have fallen.
    """
    xp = namespace(reading.step)
    worst = xp.maximum(reading.error, xp.maximum(*record.errors))
    worst = select(reading.grain <= tolerable(tol), worst, reading.grain)
    progress = descended | (reading.step < record.best_step / 2)
    idle = select(progress, int32(0), record.idle + int32(1))
    stationary = reading.stationary | (record.stationary & ~descended)
    stalled, good_enough = idle >= _PATIENCE, (worst <= tolerable(tol)) | stationary
    status = first_that_holds(
        (
            complete & (reading.within(tol) | (worst <= tol) | (stalled & good_enough)),
            Status.CONVERGED,
        ),
        (stalled & (complete | (idle >= 4 * _PATIENCE)), Status.STALLED),
    )
    errors, best = (
        (reading.error, record.errors[0]),
        select(progress, reading.step, record.best_step),
    )
    seen = reading.flatness, errors, reading.step, best, idle, stationary
    return Record(*seen, record.passes + 1, record.factor), status
