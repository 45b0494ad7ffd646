"""The outer loop of `minimize`: a proximal Newton method (Lee, Sun and Saunders, 2014), in passes.

    repeat:
        compute the gradient from A and the residual
        choose a working set, and model the loss on it as a quadratic
        move to the minimiser of that model plus the penalty
        if the loss is not quadratic: keep the move if it descends, and adapt a trust radius
    until the move, and the error that it could hide, is within tol

For least squares the model is the loss, so the later passes are iterative refinement: the rounding
of a Gram matrix slows the last digits, and does not limit them.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import namespace, noise
from jaxprox._jax.phases import select, when, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.newton import descent, stopping, subproblem, working_sets
from jaxprox.solvers.newton.model import Model, in_units
from jaxprox.solvers.newton.working_sets import Cover, Curvature, Part
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import RUNNING, Settings, Status, first_that_holds

_LARGEST_RADIUS = 8
"""The longest move that a model is trusted for, relative to x."""
_FASTEST_FLATTENING = 16
"""The most that an entry's scale falls in a pass. A curvature that has vanished is no scale."""
_FIRST_FALL, _LEAST_FALL = 32, 4
"""By how much the first pass, and each later one, may lower the gradient before the last strength."""
_UNMOVED = 16
"""A last move of this many roundings needs no new pass over A."""
_PROJECTING_STEP = 1e-18
"""A prox with this step does nothing but enforce the penalty's constraints."""


class Problem(NamedTuple):
    objective: Objective
    penalty: Penalised
    constant: Curvature | None
    """The Hessian on all rows, if it is used and does not change."""


class Start(NamedTuple):
    """What one solve hands to the next on a path."""

    x: Array
    at: Expansion
    """The loss, within a rounding of x."""
    working_set: Curvature | None
    factorise: Any


class State(NamedTuple):
    point: Start
    slope: Array
    """Minus a subgradient of the penalty at x, which is the loss's gradient at a solution."""
    diagonal: Array
    value: Array
    """That of the penalty, or inf if it is not known."""
    last_long_move: Array
    radius: Array
    factor: Array
    """That on the penalty in the last pass."""
    plan: subproblem.Plan
    record: stopping.Record
    passes: Array
    steps: Array
    status: Array


def first_state(start: Start, steps: Array) -> State:
    zeros, inf = namespace(start.x).zeros_like(start.x), np.full((), np.inf, start.x.dtype)
    plan, record = subproblem.first_plan(zeros.dtype), stopping.blank(zeros.dtype)
    return State(
        start,
        zeros,
        zeros,
        inf,
        zeros,
        inf,
        inf,
        plan,
        record,
        np.int32(0),
        steps,
        np.int32(RUNNING),
    )


def solve(problem: Problem, start: Start, settings: Settings, steps: Array) -> State:
    """`steps` have been taken already."""
    state = first_state(start, steps)
    if not problem.objective.quadratic:
        state = _feasible(problem, state)

    def running(s: State) -> Array:
        return (s.status == RUNNING) & (s.steps < settings.max_steps)

    def advance(s: State) -> State:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = select(running(s), settings.max_steps - s.steps, np.int32(0))
        return _pass(problem, s, settings._replace(max_steps=budget))

    return while_loop(running, advance, state)


def _feasible(problem: Problem, s: State) -> State:
    """A trust radius needs a start that meets the constraints, and the penalty's value there."""
    penalty, x = problem.penalty, s.point.x

    def project() -> tuple[Start, Array]:
        new = penalty.prox(x, namespace(x).full_like(x, _PROJECTING_STEP))
        at = problem.objective.expand(penalty.coordinates.tree(new))
        return s.point._replace(x=new, at=at), penalty.value(new)

    value = penalty.value(x)
    point, value = when(value == np.inf, project, (s.point, value))
    return s._replace(point=point, value=value)


def modelled(
    problem: Problem, on: Curvature | None, at: Expansion, floor: Any
) -> tuple[Model, Part]:
    """The model on a working set, or on all rows. `floor` holds up a diagonal that changes."""
    objective, penalty, constant = problem
    on = on or constant or working_sets.on_all_rows(objective, at)
    part, c = working_sets.part(objective, penalty, on, at), penalty.coordinates
    diagonal, xp = part.diagonal, namespace(part.diagonal)
    if not objective.quadratic:
        diagonal = xp.maximum(xp.where(xp.isfinite(diagonal), diagonal, 0), part.take(floor))
    x, gradient = part.take(c.flat(at.x)), part.take(c.flat(at.gradient))
    model = in_units(x, gradient, positive(diagonal), at.residual, part.hessian, part.penalty)
    return model, part._replace(diagonal=diagonal)


def _pass(problem: Problem, s: State, settings: Settings) -> State:
    (objective, penalty, _), (x, at, chosen, factorise) = problem, s.point
    c, xp, cover = penalty.coordinates, namespace(x), working_sets.EVERYTHING
    if chosen is not None:
        chosen, cover = working_sets.revised(
            objective, penalty, chosen, x, at, s.passes, s.record.step
        )
    factor = _continuation(problem, cover, s.factor)
    if factor is not None:
        cover = Cover(cover.complete & (factor == 1), cover.lacking | (factor > 1))
        problem = problem._replace(penalty=dataclasses.replace(penalty, factor=factor))
    model, part = modelled(problem, chosen, at, s.diagonal / _FASTEST_FLATTENING)
    unit = model.penalty.unit
    usable = xp.isfinite(unit) & ~xp.isnan(settings.tol + penalty.eta)
    task = _task(objective, model, s, settings, cover, usable)
    plan = select(cover.complete, s.plan, subproblem.first_plan(x.dtype))
    out = subproblem.solve(model, plan, task, factorise, part.room)

    zeros, moved = xp.zeros_like(x), out.point.x * unit

    def curvature_along(move: Array) -> Array:
        move = part.place(move, zeros)
        return sums(move * c.wrap(objective.hessian(at))(move))[0]

    def expand() -> Expansion:
        """It is a rounding away from x, so that the gradient is rounded afresh."""
        nudged = moved + moved * (penalty.eps * noise(moved, s.steps))
        return objective.expand(c.tree(part.place(nudged, zeros)))

    reading = stopping.read(model, out, s.record.flatness, curvature_along)
    unmoved = (
        cover.complete & reading.within(settings.tol) & (reading.step <= _UNMOVED * penalty.eps)
    )
    new_x, new_at = part.place(moved, zeros), when(~unmoved, expand, at)
    gradient = c.flat(new_at.gradient)
    new = part.take(gradient) / unit, (new_at.value - at.value) / unit / unit
    gain = descent.judge(model, task, out, reading, *new, part.take(s.last_long_move) / unit)
    accepted = usable & gain.accepted & (objective.quadratic | xp.isfinite(new_at.residual))
    descended = gain.descended | out.evidence.slow | (factor is not None and factor > 1)
    record, status = stopping.judge(s.record, reading, settings.tol, cover.complete, descended)

    broken = ~usable | xp.isnan(out.plan.factor)
    status = first_that_holds(
        (broken & (s.passes == 0), Status.NONFINITE_INPUT),
        (broken | (new_at.value == -np.inf), Status.DIVERGED),
        (out.plan.factor == 0, Status.STALLED),
        otherwise=select(accepted, status, s.status),
    )
    scales = s.diagonal if objective.scales is None else c.flat(objective.scales)
    factorise |= out.evidence.slow if xp is not np else bool(out.evidence.slow)
    s = s._replace(
        point=Start(x, at, chosen, factorise),
        diagonal=part.place(part.diagonal, scales),
        radius=s.radius
        if task.radius is None
        else descent.radius(task, reading, gain, accepted) * unit,
        factor=s.factor if factor is None else factor,
        plan=out.plan,
        passes=s.passes + 1,
        steps=s.steps + out.steps,
        status=status,
    )
    moved_on = s._replace(
        point=s.point._replace(x=new_x, at=new_at),
        slope=part.place(-out.point.subgradient * unit, gradient),
        value=out.point.value * unit * unit / (1 if factor is None else factor),
        last_long_move=select(gain.long, new_x - x, s.last_long_move),
        record=record,
    )
    # An unusable model takes no step, and a quadratic one is the loss itself.
    return moved_on if objective.quadratic else select(accepted, moved_on, s)


def _continuation(problem: Problem, cover: Cover, last: Array) -> Array | None:
    """A factor on a convex penalty, which falls to 1 as the gradient does.

    With a wide A, a penalty that is far too weak for the gradient lets in more columns than there
    are rows, and they would have to leave again one by one.
    """
    A, xp = problem.objective.matrix, namespace(last)
    if A is None or cover.excess is None or A.shape[0] >= A.shape[1]:
        return None
    factor = namespace(cover.excess).minimum(
        cover.excess / xp.where(last < np.inf, _LEAST_FALL, _FIRST_FALL).astype(last.dtype),
        last / 2,
    )
    return select((problem.penalty.eta == 0) & (factor > 1), factor, np.ones((), last.dtype))


def _task(
    objective: Objective, model: Model, s: State, settings: Settings, cover: Cover, usable: Array
) -> subproblem.Task:
    xp, unit, factor, radius = namespace(model.x), model.penalty.unit, model.penalty.factor, None
    forcing = settings.tol
    if not objective.quadratic:  # Such a model is no better than the square of the last move.
        forcing = xp.maximum(forcing, s.record.step)
        size = xp.maximum(length(model.root * model.x), 1)
        radius = xp.minimum(s.radius / unit, _LARGEST_RADIUS * size)
    return subproblem.Task(
        value=s.value / unit / unit * (1 if factor is None else factor),
        tol=settings.tol,
        forcing=forcing,
        budget=select(usable, settings.max_steps, np.int32(0)),
        accelerate=settings.accelerate,
        rough=cover.lacking | (not objective.quadratic),
        probe=~s.record.flatness.lasting & ~cover.lacking,
        radius=radius,
    )
