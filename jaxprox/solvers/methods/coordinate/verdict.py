"""Judges a pass: how far its move descends, and whether its stage has ended, and how."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    TRUE,
    Carry,
    float64,
    int32,
    matmul,
    namespace,
)
from jaxprox._jax.phases import each, select, when, while_loop
from jaxprox.linalg.classes import Chances
from jaxprox.solvers.bounds import STILL_MOVING, recedes
from jaxprox.solvers.methods.coordinate.fits import Fits, Fitted, Set
from jaxprox.solvers.methods.coordinate.inner import Found, Laid, Quadratic
from jaxprox.solvers.methods.coordinate.kernel import Task
from jaxprox.solvers.methods.coordinate.model import EPS
from jaxprox.solvers.solution import RUNNING, Status, default_tol, first_that_holds

OUTGROWN = -2
"""The status of a stage whose support has filled the largest working set."""
_PATIENCE = 4
"""The passes that may go by with no progress."""
_SMALLEST = 1e-150
"""The squares of smaller numbers are lost."""
_MOST_TRIALS, _SHORTER = 24, 1 / 3
_LEAST_CAUTION, _RETURNING_CAUTION = 1e-4, 1e-3
_LOOSE = 1e-2
_DRIFT = 1 / 8
"""A Gram matrix serves until the curvature of some row has changed by this share."""


class Descent(NamedTuple):
    x: Array
    fitted: Fitted
    share: Array
    """How much of the way it went."""
    fell: Array
    """Whether the objective fell by more than its rounding."""
    foreseen: Array
    """Whether it fell by about what the model said."""


def descend(
    problem: Fits, on: Set, model: Quadratic, laid: Laid, start: Carry, end: Array, value: Array
) -> Descent:
    """`start` is x, its fit and its gradient. `value` is that of the penalty at the `end`."""
    xp, (x, fitted, gradient), count = problem.xp, start, len(end)
    before, move = laid.value(x), end - x
    curvature = matmul(move, matmul(model.gram[:count, :count], move))
    expected = select(
        before < np.inf, before - value - matmul(gradient, move) - curvature / 2, 0 * value
    )
    noise = (
        16
        * EPS
        * (fitted.residual[0] ** 2 + abs(fitted.value[0]) + abs(value) + abs(gradient * x).sum())
    )

    def attempt(state: Carry) -> Carry:
        t, _, _, _, trials = state
        t = select(trials == 0, t, select(trials < _MOST_TRIALS, t * _SHORTER, 0 * t))
        point = select(trials == 0, end, x + t * move)
        there = problem.at(on, point[None], fitted.rows.intercept)
        after = value if xp is np and trials == 0 else laid.value(point)
        fall = fitted.value[0] - there.value[0] + select(before < np.inf, before - after, before)
        return t, point, there, xp.where(xp.isfinite(there.value[0]), fall, -np.inf), trials + 1

    def fails(state: Carry) -> Array:
        t, _, _, fall, trials = state
        return (trials == 0) | ((t > 0) & ~(fall >= t * expected.clip(0) / 8 - noise))

    first = float64(1), x, fitted, float64(0), int32(0)
    t, point, there, fall, _ = while_loop(fails, attempt, first)
    return Descent(point, there, t, fall > noise, abs(fall - expected) <= expected / 4 + noise)


def next_caution(caution: Array, step: Descent) -> Array:
    """How far the model of a loss with kinks leans towards one that lies above it.

    A line search alone would zigzag between kinks. This is the damping of Levenberg and Marquardt.
    """
    less = select(caution > _LEAST_CAUTION, caution / select(step.foreseen, 16.0, 4.0), 0 * caution)
    more = (caution * select(step.share < _SHORTER, 4.0, 1.0)).clip(
        _RETURNING_CAUTION * _LEAST_CAUTION, 1
    )
    return select(step.share == 1, less, more)


def has_drifted(problem: Fits, old: Any, new: Any, tol: Array) -> Array:
    """A few rows may decide a flat direction, but a loose `tol` needs only the rows as a whole.

    Not so with kinks, where a row that has crossed one is wrong by all of its curvature.
    """
    old, new = (c.diagonal() if isinstance(c, Chances) else c for c in (old, new))
    room = _DRIFT * old - abs(new - old)
    return ~select(
        (tol >= _LOOSE) & (not problem.formulas.has_kinks), room.sum() >= 0, room.min() >= 0
    )


def _has_no_minimiser(
    problem: Fits, on: Set, laid: Laid, x: Array, gradient: Array, last: Array
) -> Array:
    """The rays tried are x, which separates the classes if all can be, and the last long move."""
    xp = problem.xp

    def along(ray: Array) -> Array:
        def values(t: Array) -> tuple[Array, Array]:
            point = (x + t * ray)[None]
            loss = problem.at(on, point).value[0]
            return loss, laid.value(point[0])

        return recedes(values, matmul(ray, gradient), problem.precision)

    outwards = xp.sign(matmul(x, last))  # Rounding can move x either way.
    rays = xp.stack([x, last * outwards * (matmul(x, x) / matmul(last, last)) ** 0.5])
    return each(along, rays).any()


class Record(NamedTuple):
    """What the passes of one stage have shown. Errors and moves are relative to x."""

    last: Array
    """The last move that was too long to be rounding."""
    caution: Any
    """As in `descent.next_caution`."""
    shortening: Any = float64(1)
    """It divides the steps of the sweeps, and so stops a jump that the loss has refused."""
    steps: Any = float64(0)
    move: Any = float64(np.inf)
    errors: Any = float64(np.inf), float64(np.inf)
    best: Any = float64(np.inf)
    idle: Any = int32(0)
    lacking: Any = FALSE
    """Whether the set lacks so many columns that its model is not worth finishing."""
    full: Any = FALSE


def blank(x: Array, cautious: bool) -> Record:
    return Record(namespace(x).zeros_like(x), float64(cautious))


def judge(
    problem: Fits,
    on: Set,
    model: Quadratic,
    old: Record,
    start: Array,
    found: Found,
    step: Descent | None,
    complete: Array,
    task: Task,
) -> tuple[Record, Array]:
    """The new record of the first stage, and the status of each.

    A stage is `complete` if no column outside the set wants to join.
    """
    xp, report, tol = problem.xp, found.report, task.tol
    change = found.x[0] - start
    squares = (model.diagonal * change**2).sum(), (change**2).sum()
    move = xp.maximum(squares[0] ** 0.5 / report.size[0], squares[1] ** 0.5 / report.raw_size[0])
    move = xp.where(squares[1] == 0, 0, move)
    unseen = (report.copies > 0) & ~when(
        report.copies.any(), lambda: _are_copies(problem, on, model, found), TRUE
    )
    peaks = abs(found.x).max(1, initial=0)
    unseen |= (peaks > 0) & (xp.minimum(peaks, report.size) < _SMALLEST)
    error = xp.where(unseen, np.inf, report.error)
    sample, progress = move + error[0], ~complete[0] | (report.paused[0] > 0)
    if step is not None:  # A cautious model's move understates the error.
        error = sample = xp.where(
            (old.caution > 0) | ((step.share < 1) & (move > tol)), np.inf, sample
        )
        progress |= step.fell | ((old.caution > 0) & (step.share == 1) & (old.idle < _PATIENCE - 2))
    sure = complete & (error + report.rounding <= tol)

    tolerable = xp.maximum(tol, 8 * default_tol(problem.dtype))
    worst = xp.maximum(sample, xp.maximum(*old.errors))
    worst = select(report.grain[0] <= tolerable, worst, report.grain[0])
    progress |= sample < old.best / 2
    idle = select(progress, int32(0), old.idle + int32(1))
    stalled = idle >= _PATIENCE * (1 + 2 * problem.formulas.has_kinks)
    first = first_that_holds(
        (xp.isnan(report.error[0] + task.residual + tol), Status.NONFINITE_INPUT),
        (
            complete[0] & (sure[0] | (worst <= tol) | (stalled & (worst <= tolerable))),
            Status.CONVERGED,
        ),
        (report.steps[0] >= task.max_steps, Status.STEP_LIMIT),
        (stalled, Status.STALLED),
        (old.full & ~complete[0], OUTGROWN),  # type: ignore[arg-type]
    )
    status = xp.where(sure, int32(Status.CONVERGED), int32(RUNNING))
    status = xp.where(np.arange(len(status)) == 0, first, status)
    best = select(progress, sample, old.best)
    record = old._replace(move=move, errors=(sample, old.errors[0]), best=best, idle=idle)
    if step is None:
        return record, status
    jumped = (step.share < 1) & (report.eta[0] > 0)
    return record._replace(
        last=select(move > EPS**0.4, change, old.last),
        caution=next_caution(old.caution, step) if problem.formulas.has_kinks else old.caution,
        shortening=select(jumped, 2 * old.shortening, old.shortening),
    ), status


def _are_copies(problem: Fits, on: Set, model: Quadratic, found: Found) -> Array:
    """Whether what the kernel took for level is, within the rounding of the user's data.

    Beside directions that are nearly as flat, it may only be the flattest of them.
    """
    trace = found.report.trace.max()
    alone = trace * problem.precision < 1
    if problem.precision > EPS or problem.has_classes:  # The Gram matrix has shown it.
        return alone
    curvature = problem.curvature_along(on, found.flat, model.curvature)
    return alone & (
        curvature <= (32 * EPS) ** 2 * (1 + trace) * (model.diagonal * found.flat**2).sum()
    )


def with_no_minimiser(
    problem: Fits,
    on: Set,
    laid: Laid,
    record: Record,
    found: Found,
    step: Descent,
    gradient: Array,
    status: Array,
) -> Array:
    """Only a likelihood with no ridge can lack one."""
    if not problem.formulas.is_likelihood:
        return status
    unsure = (
        (found.report.copies[0] > 0) | (record.move > STILL_MOVING) | (found.report.trace[0] == 0)
    )
    doubtful = (status[0] == Status.STALLED.value) | (
        (status[0] == Status.CONVERGED.value) & unsure
    )
    if laid.terms.form.sides:  # Such a penalty grows without bound.
        doubtful &= laid.terms.slopes()[0].min() <= 0
    endless = when(
        doubtful & (problem.rho == 0),
        lambda: _has_no_minimiser(problem, on, laid, step.x, gradient, record.last),
        FALSE,
    )
    return problem.xp.where(endless, int32(Status.NO_MINIMISER), status)


def in_range(problem: Fits, x: Array) -> Array:
    """Whether each x can be given in the user's precision."""
    return abs(x).max(1, initial=0) <= float(np.finfo(problem.dtype).max)
