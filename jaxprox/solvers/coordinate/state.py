"""What the passes carry from one to the next: how it begins, and how it keeps their results."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxprox._arrays import taken
from jaxprox._jax.phases import Array, when
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.coordinate import inner, kernel, proof, verdict
from jaxprox.solvers.coordinate.inner import Quadratic
from jaxprox.solvers.coordinate.problem import Fitted, Problem, Set
from jaxprox.solvers.coordinate.screening import Screen
from jaxprox.solvers.coordinate.terms import Terms
from jaxprox.solvers.coordinate.verdict import OUTGROWN, Record
from jaxprox.solvers.solution import Settings, Status, default_tol

_WIDEST = 8
"""The most stages to try at once on a working set that may lack their columns."""
_MOST_SCREENED = 2**20


class Job(NamedTuple):
    problem: Problem
    screen: Screen | None
    terms: Terms
    settings: Settings
    """It has a `max_steps` for each stage."""
    room: int
    """The most slots."""
    proves: bool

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
    found: Stages


def first(job: Job, x0: Array, stands_in: bool) -> State:
    problem = job.problem
    on = _first_set(job, x0)
    x, fitted, curvature = taken(x0, on.entries), None, problem.weights
    record = verdict.blank(x, problem.formulas.has_kinks)
    if not problem.quadratic:
        fitted = problem.at(on, x[None])
        curvature = fitted.curvature(record.caution)
    model = inner.quadratic(problem, on, curvature, None, np.int32(0))
    model = model._replace(credit=inner.first_credit(job.length, problem.xp is np))
    most = job.most_stages(model)
    continued = job.terms.factor is not None and problem.A.shape[0] < problem.A.shape[1]
    factor, width = np.float64(np.inf) if continued else None, most if problem.whole else 2
    counters = np.int32(0), np.bool(stands_in), np.bool(stands_in), factor, np.int32(width)
    return State(*counters, on, x, 0 * x, fitted, model, record, _blank(job, most))


def _first_set(job: Job, x: Array) -> Set:
    problem, xp = job.problem, job.problem.xp
    if not problem.whole:
        assert job.screen is not None
        return job.screen.support(None if job.settings.default_start else x, job.room)
    places = np.arange(problem.size if xp is np else job.room, dtype=np.int32)
    places = xp.asarray(places.clip(0, problem.size))
    return problem.on(places, None, np.int32(0), np.int32(problem.size))


def _blank(job: Job, most: int) -> Stages:
    """A trace writes all the stages of a pass, so it has spare rows."""
    problem, xp, traced = job.problem, job.problem.xp, job.problem.xp is not np

    def zeros(*shape: int, dtype: Any = problem.dtype) -> Array:
        return xp.zeros((job.length + traced * (most - 1), *shape), dtype)

    return Stages(
        *(zeros(problem.size), zeros(dtype=np.int32), zeros(dtype=np.int32), zeros(), zeros()),
        intercept=None if problem.shares is None or traced else zeros(*problem.shape[1:]),
        proof=Certificate(zeros(dtype=bool), zeros()) if job.proves else None,
        slope=zeros(problem.size) if traced else None,
        diagonal=zeros(problem.size) if traced else None,
    )


def recorded(job: Job, s: State, points: proof.Points, status: Array, count: Array) -> Stages:
    """With the first `count` of these stages. `s` has the model and the record that they left."""
    problem, xp, on, report = job.problem, job.problem.xp, s.on, points.report
    if xp is np and not count:
        return s.found
    rows, certificate = xp.arange(len(status), dtype=np.int32), None
    if job.proves:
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

    def spread(part: Array, around: Array) -> Array:
        around = xp.broadcast_to(around, (len(rows), problem.size))
        return around.at[:, on.entries].set(part, mode="drop")

    def written(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), s.stage, 0)

    scales = xp.repeat(problem.column_sizes()[0], problem.width)
    slopes = spread(-points.slope, 0.0 if points.pulls is None else points.pulls.gradients)
    diagonal = spread((s.model.diagonal * s.record.shortening)[None], scales)
    new = Stages(spread(points.x, 0.0), *numbers, None, certificate, slopes, diagonal)
    return jax.tree.map(written, s.found, new)
