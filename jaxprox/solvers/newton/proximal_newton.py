"""The outer loop of `minimize`: a proximal Newton method with a trust radius, in passes.

    repeat:
        choose a working set, and model the loss on it as a quadratic
        move to the minimiser of that model plus the penalty
        compute the gradient there from A and the residual
        if the loss is not quadratic: keep the move only if it descends, and adapt the radius
        if its curvature jumps: adapt the damping too
    until the move, and the error that it could hide, is within tol

For least squares the model is the loss, so the later passes are iterative refinement: the rounding
of a Gram matrix slows the last digits, and does not limit them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxprox._arrays import namespace, noise
from jaxprox._jax.phases import Array, select, static_on_the_host, when, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.penalties.base import PROJECTING_STEP
from jaxprox.solvers.newton import descent, parts, stopping, subproblem, working_sets
from jaxprox.solvers.newton.model import Model, in_units
from jaxprox.solvers.newton.parts import Part
from jaxprox.solvers.newton.working_sets import Cover, Curvature
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import RUNNING, Settings, Status, first_that_holds

_LARGEST_RADIUS = 8
"""The longest move that a model is trusted for, relative to x."""
_FASTEST_FLATTENING = 16
"""The most that an entry's scale falls in a pass. Where there is no curvature, it stays."""
_UNMOVED = 16
"""A last move of this many roundings needs no new gradient."""


class Problem(NamedTuple):
    objective: Objective
    penalty: Penalised
    constant: Curvature | None
    """The Hessian on all rows, if it is used and does not change."""


class Start(NamedTuple):
    """What one solve hands to the next on a path."""

    x: Array
    at: Expansion
    """The loss, within a few roundings of x."""
    working_set: Curvature | None
    factorise: Array
    """Whether conjugate gradients have proved slow."""


class Reached(NamedTuple):
    """What the last move that was kept has left."""

    slope: Array
    """Minus a subgradient of the penalty at x, which is the loss's gradient at a solution."""
    last_long_move: Array
    value: Array
    """That of the penalty, or inf if it is not known."""
    record: stopping.Record


class State(NamedTuple):
    point: Start
    reached: Reached
    diagonal: Array
    radius: Array
    caution: Array
    """For a loss with kinks: how far its model leans towards one that lies above it."""
    plan: subproblem.Plan
    steps: Array
    status: Array


def first_state(start: Start, steps: Array) -> State:
    dtype, zeros = start.x.dtype, namespace(start.x).zeros_like(start.x)
    inf, plan = np.full((), np.inf, dtype), subproblem.first_plan(dtype)
    reached = Reached(zeros, zeros, inf, stopping.blank(dtype))
    return State(start, reached, zeros, inf, np.zeros((), dtype), plan, steps, np.int32(RUNNING))


def solve(problem: Problem, start: Start, settings: Settings, steps: Array) -> State:
    """`steps` have been taken already."""

    def running(s: State) -> Array:
        return (s.status == RUNNING) & (s.steps < settings.max_steps)

    def advance(s: State) -> State:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = select(running(s), settings.max_steps - s.steps, np.int32(0))
        return _pass(problem, s, settings._replace(max_steps=budget))

    state = first_state(start, steps)
    return while_loop(running, advance, _feasible(problem, state))


def _pass(problem: Problem, s: State, settings: Settings) -> State:
    (objective, penalty, _), (x, at, chosen, factorise), cover = problem, s.point, Cover()
    at = objective.cautious(at, s.caution) if objective.has_kinks else at
    if chosen is not None:
        chosen, cover = working_sets.revised(objective, penalty, chosen, x, at, s.reached.record)
    if objective.has_kinks:  # Such a model's move understates the error.
        cover = cover._replace(complete=cover.complete & (s.caution == 0))
    problem = problem._replace(penalty=dataclasses.replace(penalty, factor=cover.factor))
    model, part = modelled(problem, chosen, at, s.diagonal)

    task = _task(objective, model, s, settings, cover)
    # Long runs of momentum are learnt on one model, and would be wasted on a different one.
    fresh = subproblem.first_plan(x.dtype)
    plan = s.plan if objective.quadratic else s.plan._replace(effort=fresh.effort)
    plan = select(cover.complete & (objective.quadratic or plan.settled), plan, fresh)
    out = subproblem.solve(model, plan, task, static_on_the_host(factorise), part.room)
    new = _tried(problem, s, model, part, task, cover, out)

    broken = (task.budget == 0) | namespace(x).isnan(out.plan.factor)
    status = first_that_holds(
        (broken & (s.reached.record.passes == 0), Status.NONFINITE_INPUT),
        (broken, Status.DIVERGED),
        (out.plan.factor == 0, Status.STALLED),
        otherwise=new.status,
    )
    point = new.point._replace(working_set=chosen, factorise=factorise | out.evidence.slow)
    return new._replace(point=point, plan=out.plan, steps=s.steps + out.steps, status=status)


def modelled(
    problem: Problem, on: Curvature | None, at: Expansion, last: Array
) -> tuple[Model, Part]:
    """The model on a working set, or on all rows. `last` is the diagonal of the one before."""
    objective, penalty, constant = problem
    on = on or constant or working_sets.on_all_rows(objective, at)
    part, c = parts.laid_out(objective, penalty, on, at), penalty.coordinates
    diagonal, xp = part.diagonal, namespace(part.diagonal)
    if not objective.quadratic:
        known, last = (diagonal > 0) & (diagonal < np.inf), part.take(last)
        diagonal = xp.where(known, xp.maximum(diagonal, last / _FASTEST_FLATTENING), last)
    x, gradient = part.take(c.flat(at.x)), part.take(c.flat(at.gradient))
    model = in_units(x, gradient, positive(diagonal), at.residual, part.hessian, part.penalty)
    return model, part._replace(diagonal=diagonal)


def _task(
    objective: Objective, model: Model, s: State, settings: Settings, cover: Cover
) -> subproblem.Task:
    """A model that is not finite gets no steps."""
    xp, unit, record = namespace(model.x), model.penalty.unit, s.reached.record
    forcing, radius = settings.tol, None
    if not objective.quadratic:  # Such a model is no better than the square of the last move.
        forcing, size = xp.maximum(forcing, record.step), length(model.root * model.x)
        radius = xp.minimum(s.radius / unit, _LARGEST_RADIUS * xp.maximum(size, 1))
    usable = xp.isfinite(unit) & ~xp.isnan(settings.tol + model.penalty.eta)
    return subproblem.Task(
        value=s.reached.value / unit / unit * (1 if cover.factor is None else cover.factor),
        tol=settings.tol,
        forcing=forcing,
        budget=select(usable, settings.max_steps, np.int32(0)),
        accelerate=settings.accelerate,
        rough=cover.lacking | (not objective.quadratic),
        probe=~record.flatness.lasting & ~cover.lacking,
        radius=radius,
    )


def _tried(
    problem: Problem,
    s: State,
    model: Model,
    part: Part,
    task: subproblem.Task,
    cover: Cover,
    out: subproblem.State,
) -> State:
    """Tries the model's minimiser on the loss itself, and moves there if that descends."""
    objective, c = problem.objective, problem.penalty.coordinates
    at, unit = s.point.at, model.penalty.unit
    old, zeros, moved = s.reached, namespace(unit).zeros_like(s.point.x), out.point.x * unit

    def curvature_along(move: Array) -> Array:
        """Between kinks a loss is straight, but may slope by less than rounding can show."""
        move = part.place(move, zeros)
        around = objective.cautious(at, 1) if objective.has_kinks else at
        return sums(move * c.wrap(objective.hessian(around))(move))[0]

    def expand() -> Expansion:
        """It is a rounding away from x, so that the gradient is rounded afresh."""
        nudged = moved + moved * (c.eps * noise(moved, s.steps))
        return objective.expand(c.tree(part.place(nudged, zeros)))

    reading = stopping.read(model, out, old.record.flatness, curvature_along)
    unmoved = cover.complete & reading.within(task.tol) & (reading.step <= _UNMOVED * c.eps)
    x, there = part.place(moved, zeros), when(~unmoved, expand, at)
    gradient, rise = c.flat(there.gradient), (there.value - at.value) / unit / unit
    seen = part.take(gradient) / unit, rise, part.take(old.last_long_move) / unit
    gain = descent.judge(model, task, out, reading, *seen)

    factor = np.ones((), x.dtype) if cover.factor is None else cover.factor
    descended = gain.descended | out.evidence.slow | (factor > 1)
    record, status = stopping.judge(old.record, reading, task.tol, cover.complete, descended)
    slope, value = (
        part.place(-out.point.subgradient * unit, gradient),
        out.point.value * unit * unit,
    )
    last = select(gain.long, x - s.point.x, old.last_long_move)
    reached = Reached(slope, last, value / factor, record._replace(factor=factor))
    diagonal = part.place(
        part.diagonal, zeros if objective.scales is None else c.flat(objective.scales)
    )
    new = s._replace(
        point=s.point._replace(x=x, at=there), reached=reached, diagonal=diagonal, status=status
    )
    if objective.quadratic:
        return new
    new = select(gain.accepted, new, s)
    status = first_that_holds((there.value == -np.inf, Status.DIVERGED), otherwise=new.status)
    new = new._replace(radius=gain.radius * unit, status=status)
    if objective.has_kinks:
        caution = descent.next_caution(s.caution, gain, old.record, c.eps)
        radius = select(caution > s.caution, s.radius, new.radius)
        new = new._replace(caution=caution, radius=radius)
    return new


def _feasible(problem: Problem, s: State) -> State:
    """A trust radius needs a start that meets the constraints, and the penalty's value there."""
    (objective, penalty, _), x = problem, s.point.x
    if objective.quadratic:
        return s

    def project() -> tuple[Start, Array]:
        new = penalty.prox(x, namespace(x).full_like(x, PROJECTING_STEP))
        at = objective.expand(penalty.coordinates.tree(new))
        return s.point._replace(x=new, at=at), penalty.value(new)

    value = penalty.value(x)
    point, value = when(value == np.inf, project, (s.point, value))
    return s._replace(point=point, reached=s.reached._replace(value=value))
