"""The passes of the method in `method.py`, for all the stages of a path, and what they carry."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxprox._arrays import (
    FALSE,
    TRUE,
    Carry,
    float64,
    int32,
    placed,
    taken,
)
from jaxprox._jax.phases import select, when, while_loop
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.methods.coordinate import inner, kernel, proof, verdict
from jaxprox.solvers.methods.coordinate.fits import Fits, Fitted, Set
from jaxprox.solvers.methods.coordinate.inner import Found, Laid, Quadratic
from jaxprox.solvers.methods.coordinate.kernel import Task
from jaxprox.solvers.methods.coordinate.proof import Points
from jaxprox.solvers.methods.coordinate.screening import Screen
from jaxprox.solvers.methods.coordinate.terms import Terms
from jaxprox.solvers.methods.coordinate.verdict import OUTGROWN, Descent, Record
from jaxprox.solvers.problem import Settings
from jaxprox.solvers.solution import RUNNING, Status, default_tol

_ROUGH, _FIRST_FALL = 1e-2, 16
_ONWARDS = 0.95
"""About the ratio of one default strength to the last, and so of one move to the last."""
_LARGEST_RADIUS = 8
"""The largest x that a model is trusted for, relative to its own and the residual."""
_BAD = int32(Status.NONFINITE_INPUT)
_WIDEST = 8
"""The most stages to try at once on a working set that may lack their columns."""
_MOST_SCREENED = 2**20


class Job(NamedTuple):
    problem: Fits
    screen: Screen | None
    terms: Terms
    settings: Settings
    """It has a `max_steps` for each stage."""
    room: int
    """The most slots."""

    @property
    def length(self) -> int:
        return len(self.settings.max_steps)

    def most_stages(self, model: Quadratic) -> int:
        """Those of one pass."""
        problem = self.problem
        entries = max(problem.size, problem.A.shape[0] * problem.width)
        most = min(kernel.most_stages(len(model.gram)), max(_MOST_SCREENED // entries, 1))
        most = most if problem.whole else min(most, _WIDEST)
        return min(most, self.length) if problem.quadratic else 1


class Results(NamedTuple):
    """What the method has found, with a _first_state axis for the stages."""

    x: Array
    status: Array
    steps: Array
    residual: Array
    eta: Array
    intercept: Array | None
    proof: Certificate | None
    slope: Array | None
    diagonal: Array | None


class State(NamedTuple):
    stage: Array
    """The first that has not ended."""
    stand_in: Array
    """Whether it is preceded by a lasso, which has not ended either."""
    must_descend: Array
    """Whether it is yet to be compared with zero, where it would have started without one."""
    factor: Array | None
    """That on a convex penalty. It is inf before the first pass."""
    width: Array
    """The number of stages to try at once."""
    on: Set
    x: Array
    before: Array
    """The solution of the stage before the last."""
    fitted: Fitted | None
    model: Quadratic
    record: Record
    found: Results


def _first_state(job: Job, x0: Array, stands_in: bool) -> State:
    problem = job.problem
    on = _first_set(job, x0)
    x, fitted, curvature = taken(x0, on.entries), None, problem.weights
    record = verdict.blank(x, problem.formulas.has_kinks)
    if not problem.quadratic:
        fitted = problem.at(on, x[None])
        curvature = fitted.curvature(record.caution)
    model = inner.quadratic(problem, on, curvature, None, int32(0))
    model = model._replace(credit=inner.first_credit(job.length, problem.xp is np))
    most = job.most_stages(model)
    continued = job.terms.factor is not None and problem.A.shape[0] < problem.A.shape[1]
    factor, width = float64(np.inf) if continued else None, most if problem.whole else 2
    staged = TRUE if stands_in else FALSE
    counters = int32(0), staged, staged, factor, int32(width)
    return State(*counters, on, x, 0 * x, fitted, model, record, _blank(job, most))


def _first_set(job: Job, x: Array) -> Set:
    problem, xp = job.problem, job.problem.xp
    if not problem.whole:
        assert job.screen is not None
        return job.screen.support(None if job.settings.default_start else x, job.room)
    places = np.arange(problem.size if xp is np else job.room, dtype=np.int32)
    places = xp.asarray(places.clip(0, problem.size))
    return problem.on(places, None, int32(0), int32(problem.size))


def _blank(job: Job, most: int) -> Results:
    """A trace writes all the stages of a pass, so it has spare rows."""
    problem, xp, traced = job.problem, job.problem.xp, job.problem.xp is not np

    def zeros(*shape: int, dtype: Any = problem.dtype) -> Array:
        return xp.zeros((job.length + traced * (most - 1), *shape), dtype)

    return Results(
        *(zeros(problem.size), zeros(dtype=np.int32), zeros(dtype=np.int32), zeros(), zeros()),
        intercept=None if problem.shares is None or traced else zeros(*problem.shape[1:]),
        proof=Certificate(zeros(dtype=bool), zeros()) if job.settings.proves else None,
        slope=zeros(problem.size) if traced else None,
        diagonal=zeros(problem.size) if traced else None,
    )


def _recorded(job: Job, s: State, points: proof.Points, status: Array, count: Array) -> Results:
    """With the first `count` of these stages. `s` has the model and the record that they left."""
    problem, xp, on, report = job.problem, job.problem.xp, s.on, points.report
    if xp is np and not count:
        return s.found
    rows, certificate = xp.arange(len(status), dtype=np.int32), None
    if job.settings.proves:
        wanted = (rows < count) & (status != Status.NONFINITE_INPUT.value) & (status != OUTGROWN)
        tol = xp.maximum(job.settings.tol, default_tol(problem.dtype))
        certificate = when(
            wanted.any(),
            lambda: proof.prove(problem, job.screen, on, s.model.gram, points, wanted, tol),
            Certificate(rows < 0, report.size + np.inf),
        )
    numbers = status, report.steps, xp.where(rows == 0, s.record.move, report.error), report.eta
    if xp is np:
        some, parts = (
            slice(s.stage, s.stage + count),
            (numbers, points.fitted.intercept, certificate),
        )
        s.found.x[some, on.entries] = points.x[:count]
        for whole, part in zip(*map(jax.tree.leaves, (s.found[1:], parts)), strict=True):
            whole[some] = part[:count]
        return s.found

    def spread(part: Array, around: Array | float) -> Array:
        return (
            xp.broadcast_to(around, (len(rows), problem.size))
            .at[:, on.entries]
            .set(part, mode="drop")
        )

    def written(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), s.stage, 0)

    scales = xp.repeat(problem.column_sizes()[0], problem.width)
    slopes = spread(-points.slope, 0.0 if points.pulls is None else points.pulls.gradients)
    diagonal = spread((s.model.diagonal * s.record.shortening)[None], scales)
    new = Results(spread(points.x, 0.0), *numbers, None, certificate, slopes, diagonal)
    return jax.tree.map(written, s.found, new)


class _Trial(NamedTuple):
    """What the kernel was asked, and where that has led."""

    laid: Laid
    task: Task
    found: Found
    step: Descent | None
    points: Points


def solve(job: Job, x0: Array) -> Results:
    stands_in = job.terms.lasso is not None and job.settings.default_start
    if stands_in:
        screen = job.screen or Screen.of(job.problem)
        lasso = screen.lasso(job.terms.staged(int32([0])))
        job = job._replace(terms=dataclasses.replace(job.terms, lasso=lasso))

    def advance(s: State) -> State:
        new = _pass(job, s)
        if job.settings.progress is not None:
            job.settings.progress(int(new.stage - s.stage))
        return new

    first = _first_state(job, x0.ravel().astype(float), stands_in)
    found = while_loop(lambda s: s.stage < job.length, advance, first).found
    return jax.tree.map(lambda a: a[: job.length], found)


def _pass(job: Job, s: State) -> State:
    problem, xp = job.problem, job.problem.xp
    s, trial = _tried(job, s)
    points, report, complete = trial.points, trial.found.report, xp.ones(len(trial.found.x), bool)
    if job.screen is not None and points.pulls is not None:
        pulls, scale = points.pulls, report.size + points.fitted.residual
        wanting = job.screen.wanting(points.terms, s.stand_in, s.on, pulls, scale)
        complete = wanting.max(1) <= 0
        if s.factor is not None:
            complete &= points.terms.factor == 1
            excess = job.screen.excess(points.terms, pulls.numbers[0], wanting[0])
            s = s._replace(factor=_lowered(s.factor, excess, (wanting[0] > 0).sum(), s.x))
    s, status = _judged(job, s, trial, complete)
    new, row, usable = _moved_on(job, s, trial, status)
    if xp is np and new.stage >= job.length:
        return new
    grows, start = ~complete[row] & usable, s.on.count
    if job.screen is not None and points.pulls is not None:
        last = xp.maximum((report.steps > 0).sum() - 1, 0)
        new, start = _grown(job, new, grows, (pulls.numbers[last], wanting[row], wanting[last]))
    if problem.quadratic and problem.whole:
        return new
    return _remodelled(job, new, start, grows, report.paused[0] == 1)


def _tried(job: Job, s: State) -> tuple[State, _Trial]:
    problem, on, most = job.problem, s.on, job.most_stages(s.model)
    terms = job.terms.staged(s.stage + np.arange(most, dtype=np.int32))
    if s.factor is not None:
        factor = select(s.factor < np.inf, s.factor, float64(1))
        terms = dataclasses.replace(terms, factor=factor)
    laid = inner.laid_out(problem, on, len(s.model.gram), terms, s.stand_in)
    start = s.fitted or problem.at(on, s.x[None])
    gradient, task = problem.gradient(on, s.x[None], start.slopes)[0], _task(job, s, start, terms)
    vectors = s.x, gradient, s.model.diagonal * s.record.shortening
    found, model = inner.solve(s.model, laid, vectors, task)
    if problem.quadratic:
        step, x, fitted = None, found.x, problem.at(on, found.x)
    else:
        end = found.x[0], found.report.value[0]
        step = verdict.descend(problem, on, model, laid, (s.x, start, gradient), *end)
        x, fitted = step.x[None], step.fitted
    pulls = None if job.screen is None or problem.whole else job.screen.pulls(fitted.slopes)
    gradients = problem.gradient(on, x, fitted.slopes)
    points = Points(terms, x, gradients, found.slope, fitted, found.report, pulls)
    return s._replace(model=model), _Trial(laid, task, found, step, points)


def _task(job: Job, s: State, start: Fitted, terms: Any) -> Task:
    problem, xp, settings, residual = job.problem, job.problem.xp, job.settings, start.residual[0]
    stronger = terms.factor is not None and terms.factor > 1
    rough, forcing, radius = s.record.lacking | s.stand_in | stronger, 0, np.inf
    if not problem.quadratic:  # Such a model is no better than the square of the last move.
        move = s.record.move
        forcing = select(move**2 > settings.tol, xp.minimum(move, _ROUGH), float64(0))
        forcing = select(rough, float64(_ROUGH), forcing)
        size = (s.record.shortening * (s.model.diagonal * s.x**2).sum()) ** 0.5
        radius = _LARGEST_RADIUS * (size + residual)
        radius = select(radius > 0, radius, radius + np.inf)
    elif not problem.whole:
        forcing = select(rough, _ROUGH, 0.0)
    width = select(s.must_descend | stronger, int32(1), s.width)
    width = xp.minimum(width, xp.minimum(job.length - s.stage, job.most_stages(s.model)))
    stages = select(s.stand_in, (int32(-1), int32(0)), (int32(0), width))
    limit = settings.max_steps[s.stage]
    steps = select(s.stand_in, limit // 2, limit), s.record.steps
    numbers = settings.tol, forcing, radius, residual, problem.precision, settings.accelerate
    delegates = xp is np and problem.groups is None
    return Task._make((s.on.count, *stages, *steps, *numbers, s.model.renew, delegates))


def _lowered(factor: Array, excess: Array, wanting: Array, x: Array) -> Array:
    """The factor on a convex penalty. It halves once few columns want to join.

    With a wide A, a penalty that resists far less than the gradient pulls lets in more columns than
    there are rows, and they would have to leave again one by one.
    """
    halved = select(wanting <= (x != 0).sum() // 4 + 32, factor / 2, factor)
    return select(factor < np.inf, halved, excess / _FIRST_FALL).clip(1)


def _judged(job: Job, s: State, trial: _Trial, complete: Array) -> tuple[State, Array]:
    problem, (laid, task, found, step, points) = job.problem, trial
    record, status = verdict.judge(
        problem, s.on, s.model, s.record, s.x, found, step, complete, task
    )
    if step is not None:
        evidence = record, found, step, points.gradient[0]
        status = verdict.with_no_minimiser(problem, s.on, laid, *evidence, status)
    status = problem.xp.where(verdict.in_range(problem, points.x), status, _BAD)
    return s._replace(record=record), status


def _moved_on(job: Job, s: State, trial: _Trial, status: Array) -> tuple[State, Array, Array]:
    """Past the stages that have ended. Also the one that goes on, and whether it is sound."""
    xp, x, report = job.problem.xp, trial.points.x, trial.found.report
    reached = (np.arange(len(x)) == 0) | ((report.steps > 0) & (report.eta == report.eta[0]))
    ended = reached & (status != RUNNING)
    count, undone = ended.astype(np.int32).cumprod(dtype=np.int32).sum(dtype=np.int32), FALSE
    if job.terms.lasso is not None:
        undone = s.must_descend & ~s.stand_in & (count > 0) & (status[0] != _BAD)
        undone &= when(undone, lambda: _is_above_zero(job, s, trial), FALSE)
    kept = select(s.stand_in | undone, int32(0), count)

    # The next pass takes up the first stage that has not ended, if the kernel has begun it.
    begun = (count < len(x)) & (report.steps.take(count, mode="clip") > 0)
    row = select(begun, count, count - 1)
    usable = xp.isfinite(x[row]).all() & (status[row] != _BAD)
    start = select(usable, x[row], select(row > 0, x[xp.maximum(row - 1, 0)], s.x))
    spent = select((begun & usable) | (kept < count), report.steps[row], float64(0))
    width = xp.maximum(trial.task.stop, 1)
    new = s._replace(
        stage=s.stage + kept,
        stand_in=s.stand_in & (count == 0),
        must_descend=s.must_descend & (s.stand_in | (count == 0)),
        width=select(count >= width, 2 * width, xp.maximum(count + 1, width // 2)),
        x=select(undone, 0 * s.x, start),
        record=select(count > 0, verdict.blank(start, False), s.record)._replace(steps=spent),
        found=_recorded(job, s, trial.points, status, kept),
    )
    if trial.step is not None and not (xp is np and new.stage >= job.length):
        new = _refitted(job, s, new, trial.step.fitted, usable & ~undone)
    return new, row, usable


def _is_above_zero(job: Job, s: State, trial: _Trial) -> Array:
    """Whether the objective is higher than at x = 0."""
    zeros, points = 0 * trial.found.x[:1], trial.points
    at_zero = job.problem.at(s.on, zeros).value[0] + trial.laid.value(zeros[0])
    return points.fitted.value[0] + points.report.value[0] > at_zero


def _refitted(job: Job, old: State, s: State, fitted: Any, holds: Array) -> State:
    """A lasso's path goes on in its last direction. `fitted` is that of `s.x`, if it `holds`."""
    xp, ended, guess = job.problem.xp, s.stage > old.stage, s.x + _ONWARDS * (s.x - s.before)
    onwards = ended & (old.stage > 0) & holds & (job.terms.form.sides > 0 and job.length > 2)
    onwards &= abs(guess - s.x).max(initial=0) < abs(s.x).max(initial=0) / 2
    x, near = select(onwards, xp.where(guess * s.x > 0, guess, 0), s.x), fitted.rows.intercept
    fitted = when(onwards | ~holds, lambda: job.problem.at(s.on, x[None], near), fitted)
    return s._replace(x=x, before=select(ended, s.x, s.before), fitted=fitted)


def _grown(job: Job, s: State, wanted: Array, pulls: tuple[Array, ...]) -> tuple[State, Array]:
    """With a new working set if that is `wanted`, and the first slot that has changed."""
    screen, vectors = job.screen, (s.x, s.record.last, s.before)
    assert screen is not None

    def grow() -> Carry:
        scores, spare = screen.scores(*pulls), select(s.stage + 1 < job.length, 6, 16)
        on, start = screen.revised(s.on, s.x, scores, job.room, spare)
        moved = tuple(taken(placed(v, s.on.places, job.problem.size), on.places) for v in vectors)
        lacking = (scores > 2).sum(dtype=np.int32) > (on.count - start) // 2
        return on, start, moved, lacking, (moved[0] != 0).sum() > job.room - job.room // 16

    unchanged = s.on, s.on.count, vectors, FALSE, FALSE
    on, start, (x, last, before), lacking, full = when(wanted, grow, unchanged)
    record = s.record._replace(last=last, lacking=lacking, full=full)
    return s._replace(on=on, x=x, before=before, record=record), start


def _remodelled(job: Job, s: State, start: Array, grown: Array, paused: Array) -> State:
    curvature, stale = s.model.curvature, FALSE
    if s.fitted is not None:
        new = s.fitted.curvature(s.record.caution)
        stale = verdict.has_drifted(job.problem, curvature, new, job.settings.tol) & ~paused
        curvature, start = select(stale, (new, int32(0)), (curvature, start))
    model = when(
        grown | stale,
        lambda: inner.quadratic(job.problem, s.on, curvature, s.model, start),
        s.model,
    )
    return s._replace(model=model)
