"""The outer loop of the coordinate method, for all the stages of a path.

    repeat:
        model the loss on the working set as a quadratic, with its gradient from the data
        let the kernel minimise that plus the penalty, for the next few stages
        if the loss is not quadratic: there is one stage; go as far towards its answer as descends
        ask which columns outside the set would leave zero, by one product with A
        finish the stages that have none, and whose error is within tol
        let those of the next stage join

In float64 one pass is enough for least squares, unless tol is near the Gram matrix's rounding.
Later passes are then iterative refinement, and their moves are samples of the error.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxprox._arrays import Carry, placed, taken
from jaxprox._jax.phases import Array, select, when, while_loop
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.coordinate import descent, inner, kernel, proof, verdict
from jaxprox.solvers.coordinate.inner import Found, Laid, Quadratic
from jaxprox.solvers.coordinate.problem import Fitted, Problem, Set
from jaxprox.solvers.coordinate.screening import Screen
from jaxprox.solvers.coordinate.terms import Terms
from jaxprox.solvers.coordinate.verdict import OUTGROWN, Record
from jaxprox.solvers.solution import RUNNING, Settings, Status

_FIRST_SWEEPS, _SAVED_BY_A_STAGE = 64, 64
_ROUGH, _FIRST_FALL = 1e-2, 16
_ONWARDS = 0.95
"""About the ratio of one default strength to the last, and so of one move to the last."""
_WIDEST = 8
"""The most stages to try at once on a working set that may lack their columns."""
_LARGEST_RADIUS = 8
"""The largest x that a model is trusted for, relative to its own and the residual."""
_MOST_SCREENED = 2**20


class Stages(NamedTuple):
    """What the method has found, with a first axis for the stages."""

    x: Array
    status: Array
    steps: Array
    residual: Array
    eta: Array
    intercept: Array | None
    proof: Certificate | None
    slope: Array | None
    diagonal: Array | None


class Job(NamedTuple):
    problem: Problem
    screen: Screen | None
    terms: Terms
    settings: Settings
    """It has a `max_steps` for each stage."""
    room: int
    """The most slots."""
    proves: bool


class _State(NamedTuple):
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
    factorises: Any
    record: Record
    found: Stages


def solve(job: Job, x0: Array, progress: Callable[[int], Any] | None = None) -> Stages:
    """`progress` is told on the host how many stages each pass has ended."""
    problem, xp, length = job.problem, job.problem.xp, len(job.settings.max_steps)
    staged = job.terms.lasso is not None and job.settings.default_start
    if staged:
        lasso = (job.screen or Screen.of(problem)).lasso(job.terms.staged(np.zeros(1, np.int32)))
        job = job._replace(terms=dataclasses.replace(job.terms, lasso=lasso))
    on, x = _first_set(job, x0.ravel().astype(float))
    fitted, curvature = None, problem.weights
    record = verdict.blank(x, problem.formulas.has_kinks)
    if not problem.quadratic:
        fitted = problem.at(on, x[None])
        curvature = _curvature(fitted, record)
    model = inner.quadratic(problem, on, curvature, None, np.int32(0))
    credit = first_credit(length)
    model = model._replace(credit=np.float64(credit))
    width = np.int32(_most_stages(job, model) if problem.whole else 2)
    continued = job.terms.factor is not None and problem.A.shape[0] < problem.A.shape[1]
    factor = np.float64(np.inf) if continued else None
    flags = np.int32(0), np.bool(staged), np.bool(staged), factor, width
    first = _State(*flags, on, x, 0 * x, fitted, model, None, record, _blank(job, model))
    first = first._replace(factorises=credit >= 0) if xp is np else first

    def advance(s: _State) -> _State:
        new = _pass(job, s)
        if progress is not None:
            progress(int(new.stage - s.stage))
        return new

    found = while_loop(lambda s: s.stage < length, advance, first).found
    return found if xp is np else jax.tree.map(lambda a: a[:length], found)


def first_credit(stages: int) -> int:
    """That of the factor. A single solve tries sweeps first, and a path will use a factor often."""
    return _SAVED_BY_A_STAGE * (stages - 1) if stages > 1 else -2 * _FIRST_SWEEPS


def _first_set(job: Job, x: Array) -> tuple[Set, Array]:
    problem, xp, none = job.problem, job.problem.xp, np.int32(0)
    if problem.whole:
        places = np.arange(problem.size if xp is np else job.room, dtype=np.int32).clip(
            0, problem.size
        )
        on = problem.on(xp.asarray(places), None, none, np.int32(problem.size))
    else:
        assert job.screen is not None
        on = job.screen.support(None if job.settings.default_start else x, job.room)
    return on, taken(x, on.entries)


def _curvature(fitted: Any, record: Record) -> Any:
    return fitted.rows.cautious_curvature(record.caution)


def _most_stages(job: Job, model: Quadratic) -> int:
    problem, most = job.problem, kernel.most_stages(len(model.gram))
    most = min(
        most, max(_MOST_SCREENED // max(problem.size, problem.A.shape[0] * problem.width), 1)
    )
    most = most if problem.whole else min(most, _WIDEST)
    return min(most, len(job.settings.max_steps)) if problem.quadratic else 1


def _blank(job: Job, model: Quadratic) -> Stages:
    """A trace writes all the stages of a pass, so it has spare rows."""
    problem, xp, traced = job.problem, job.problem.xp, job.problem.xp is not np
    length = len(job.settings.max_steps) + traced * (_most_stages(job, model) - 1)

    def zeros(*shape: int, dtype: Any = problem.dtype) -> Array:
        return xp.zeros((length, *shape), dtype)

    return Stages(
        *(zeros(problem.size), zeros(dtype=np.int32), zeros(dtype=np.int32), zeros(), zeros()),
        None if problem.shares is None or traced else zeros(*problem.shape[1:]),
        Certificate(zeros(dtype=bool), zeros()) if job.proves else None,
        *(zeros(problem.size) if traced else None for _ in range(2)),
    )


def _pass(job: Job, s: _State) -> _State:
    problem, xp, on, length = job.problem, job.problem.xp, s.on, len(job.settings.max_steps)
    most, size = _most_stages(job, s.model), len(s.model.gram)
    stages = s.stage + np.arange(most, dtype=np.int32)
    terms, limits = job.terms.staged(stages), job.settings.max_steps.take(stages, mode="clip")
    if s.factor is not None:
        terms = dataclasses.replace(
            terms, factor=select(s.factor < np.inf, s.factor, np.float64(1))
        )
    laid = inner.laid_out(problem, on, size, terms, s.stand_in)
    start = s.fitted or problem.at(on, s.x[None])
    gradient = problem.gradient(on, s.x[None], start.slopes)[0]
    width = xp.minimum(
        select(
            s.must_descend | (terms.factor is not None and terms.factor > 1), np.int32(1), s.width
        ),
        xp.minimum(length - s.stage, most),
    )
    task = _task(job, s, start, limits[0], width)
    vectors = s.x, gradient, s.model.diagonal * s.record.shortening
    found, model = inner.solve(s.model, laid, vectors, task, s.factorises is not False)
    if xp is not np:
        found = jax.tree.map(lambda a: a[:most], found._replace(flat=None))._replace(
            flat=found.flat
        )
    step = None
    if problem.quadratic:
        fitted = problem.at(on, found.x)
    else:
        step = descent.descend(
            problem, on, model, laid, (s.x, start, gradient), found.x[0], found.report.value[0]
        )
        fitted = step.fitted
    x = found.x if step is None else step.x[None]
    pulls, complete = None, np.ones(len(x), bool)
    if job.screen is not None and not problem.whole:
        scale = found.report.size + fitted.residual
        pulls = job.screen.pulls(fitted.slopes)
        wanting = job.screen.wanting(terms, s.stand_in, on, pulls, scale)
        complete = wanting.max(1) <= 0
        if s.factor is not None:
            complete &= terms.factor == 1
            s = s._replace(
                factor=_lowered(
                    s.factor,
                    job.screen.excess(pulls.numbers[0], wanting[0]),
                    (wanting[0] > 0).sum(),
                    s.x,
                )
            )
    record, status = verdict.judge(problem, on, model, s.record, s.x, found, step, complete, task)
    gradients = problem.gradient(on, x, fitted.slopes)
    if step is not None:
        status = verdict.with_no_minimiser(
            problem, on, laid, record, found, step, gradients[0], status
        )
    status = xp.where(verdict.in_range(problem, x), status, np.int32(Status.NONFINITE_INPUT))

    ended = (
        (status != RUNNING) & (found.report.steps > 0) & (found.report.eta == found.report.eta[0])
    )
    ended |= (np.arange(len(x)) == 0) & (status != RUNNING)
    count = xp.cumprod(ended.astype(np.int32), dtype=np.int32).sum(dtype=np.int32)
    failed = status[0] == Status.NONFINITE_INPUT.value
    undone = np.False_
    if job.terms.lasso is not None:
        undone = s.must_descend & ~s.stand_in & (count > 0) & ~failed
        undone &= when(undone, lambda: _rose(problem, on, laid, fitted, found), np.False_)
    kept = select(s.stand_in | undone, np.int32(0), count)
    points = proof.Points(x, gradients, found.slope, fitted, found.report, pulls)
    out = _recorded(job, s, terms, model, points, status, record, kept)

    # The next pass takes up the first stage that has not ended, if the kernel has begun it.
    begun = (count < len(x)) & (found.report.steps.take(count, mode="clip") > 0)
    row = select(begun, count, count - 1)
    usable = xp.isfinite(x[row]).all() & (status[row] != Status.NONFINITE_INPUT.value)
    x = select(
        undone, 0 * s.x, select(usable, x[row], select(row > 0, x[xp.maximum(row - 1, 0)], s.x))
    )
    spent = select((begun & usable) | (kept < count), found.report.steps[row], np.float64(0))
    record = select(count > 0, verdict.blank(x, False), record)._replace(steps=spent)
    new = s._replace(
        stage=s.stage + kept,
        stand_in=s.stand_in & (count == 0),
        must_descend=s.must_descend & (s.stand_in | (count == 0)),
        width=select(count >= width, 2 * width, xp.maximum(count + 1, width // 2)),
        x=x,
        model=model,
        record=record,
        found=out,
    )
    if xp is np:
        if new.stage >= length:
            return new
        new = new._replace(
            factorises=bool(s.factorises or found.report.paused.any() or model.factor is not None)
        )
    if step is not None:
        onwards = (kept > 0) & (s.stage > 0) & usable & (job.terms.form.sides > 0 and length > 2)
        guess = x + _ONWARDS * (x - s.before)
        onwards &= abs(guess - x).max(initial=0) < abs(x).max(initial=0) / 2
        guess = select(onwards, xp.where(guess * x > 0, guess, 0), x)
        near = None if fitted.rows is None else fitted.rows.intercept
        fitted = when(onwards | ~usable | undone, lambda: problem.at(on, guess[None], near), fitted)
        new = new._replace(x=guess, before=select(kept > 0, x, s.before), fitted=fitted)
    grows = ~complete[row] & usable if xp is np else ~xp.asarray(complete)[row] & usable
    last = xp.maximum((found.report.steps > 0).sum() - 1, 0)
    scores = (
        None
        if pulls is None
        else lambda: job.screen.scores(pulls.numbers[last], wanting[row], wanting[last])
    )
    return _prepared(job, new, scores, grows, found.report.paused[0] == 1)


def _lowered(factor: Array, excess: Array, wanting: Array, x: Array) -> Array:
    """The factor on a convex penalty. It halves once few columns want to join.

    With a wide A, a penalty that resists far less than the gradient pulls lets in more columns than
    there are rows, and they would have to leave again one by one.
    """
    halved = select(wanting <= (x != 0).sum() // 4 + 32, factor / 2, factor)
    return select(factor < np.inf, halved, excess / _FIRST_FALL).clip(1)


def _task(job: Job, s: _State, start: Fitted, limit: Array, width: Array) -> kernel.Task:
    problem, xp, settings, residual = job.problem, job.problem.xp, job.settings, start.residual[0]
    rough = s.record.lacking | s.stand_in
    rough |= s.factor is not None and (s.factor > 1) & (s.factor < np.inf)
    forcing, radius = 0, np.inf
    if not problem.quadratic:  # Such a model is no better than the square of the last move.
        move = s.record.move
        forcing = select((move**2 > settings.tol), xp.minimum(move, _ROUGH), np.float64(0))
        forcing = select(rough, np.float64(_ROUGH), forcing)
        radius = _LARGEST_RADIUS * ((s.model.diagonal * s.x**2).sum() ** 0.5 + residual)
        radius = select(radius > 0, radius, radius + np.inf)
    elif not problem.whole:
        forcing = select(rough, _ROUGH, 0.0)
    limit = select(s.stand_in, limit // 2, limit)
    first, stop = select(s.stand_in, (np.int32(-1), np.int32(0)), (np.int32(0), width))
    numbers = settings.tol, forcing, radius, residual, problem.precision, settings.accelerate
    return kernel.Task(
        s.on.count,
        first,
        stop,
        limit,
        s.record.steps,
        *numbers,
        s.model.renew,
        xp is np and problem.groups is None,
    )


def _rose(problem: Problem, on: Set, laid: Laid, fitted: Fitted, found: Found) -> Array:
    zeros = 0 * found.x[:1]
    at_zero = problem.at(on, zeros).value[0]
    return fitted.value[0] + found.report.value[0] > at_zero + laid.value(zeros[0])


def _prepared(
    job: Job, s: _State, scores: Callable[[], Array] | None, grows: Array, paused: Array
) -> _State:
    """With the working set and the model of the next pass."""
    problem, on, start = job.problem, s.on, s.on.count
    if scores is not None:
        screen = job.screen
        assert screen is not None

        def grown() -> Carry:
            ranks, spare = scores(), select(s.stage + 1 < len(job.settings.max_steps), 6, 16)
            on, start = screen.revised(s.on, s.x, ranks, job.room, spare)
            x, last, before = (
                taken(placed(v, s.on.places, problem.size), on.places) for v in vectors
            )
            full = (x != 0).sum() > job.room - job.room // 16
            return on, start, (x, last, before), (ranks > 2).sum() > (on.count - start) // 2, full

        vectors = s.x, s.record.last, s.before
        on, start, (x, last, before), lacking, full = when(
            grows, grown, (on, start, vectors, np.False_, np.False_)
        )
        s = s._replace(
            on=on,
            x=x,
            before=before,
            record=s.record._replace(last=last, lacking=lacking, full=full),
        )
    curvature, changed = s.model.curvature, grows
    if not problem.quadratic:
        new = _curvature(s.fitted, s.record)
        stale = descent.has_drifted(curvature, new, job.settings.tol) & ~paused
        curvature, start = select(stale, (new, np.int32(0)), (curvature, start))
        changed |= stale
    elif problem.whole:
        return s
    return s._replace(
        model=when(
            changed, lambda: inner.quadratic(problem, on, curvature, s.model, start), s.model
        )
    )


def _recorded(
    job: Job,
    s: _State,
    terms: Terms,
    model: Quadratic,
    points: proof.Points,
    status: Array,
    record: Record,
    count: Array,
) -> Stages:
    """With the first `count` of these stages."""
    problem, xp, on, report = job.problem, job.problem.xp, s.on, points.report
    if xp is np and not count:
        return s.found
    rows = xp.arange(len(status), dtype=np.int32)
    certificate = None
    if job.proves:
        wanted = (rows < count) & (status != Status.NONFINITE_INPUT.value) & (status != OUTGROWN)
        tol = xp.maximum(job.settings.tol, verdict.usual_tol(problem))
        nothing = Certificate(rows < 0, report.size + np.inf)
        certificate = when(
            wanted.any(),
            lambda: proof.prove(problem, job.screen, terms, on, model.gram, points, wanted, tol),
            nothing,
        )
    residual = xp.where(rows == 0, record.move, report.error)
    small = status, report.steps, residual, report.eta, points.fitted.intercept, certificate
    if xp is np:
        some = slice(s.stage, s.stage + count)
        s.found.x[some, on.entries] = points.x[:count]
        for whole, part in zip(*map(jax.tree.leaves, (s.found[1:], small)), strict=True):
            whole[some] = part[:count]
        return s.found

    def whole(part: Array, around: Array) -> Array:
        return (
            xp.broadcast_to(around, (len(rows), problem.size))
            .at[:, on.entries]
            .set(part, mode="drop")
        )

    scales = xp.repeat(problem.column_sizes()[0], problem.width)
    slopes = whole(-points.slope, 0.0 if points.pulls is None else points.pulls.gradients)
    diagonal = whole((model.diagonal * record.shortening)[None], scales)
    new = Stages(whole(points.x, 0.0), *small[:4], None, certificate, slopes, diagonal)
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_slice_in_dim(a, b.astype(a.dtype), s.stage, 0), s.found, new
    )
