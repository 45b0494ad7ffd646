"""One pass of the method in `method.py`: its model, its move, and whether that descends."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import int32, namespace, noise, scalar
from jaxprox._jax.phases import select, static_on_the_host, stepwise, when
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.penalties.base import PROJECTING_STEP
from jaxprox.solvers.methods.newton import stopping, subproblem, working_sets
from jaxprox.solvers.methods.newton.model import Model, in_units
from jaxprox.solvers.methods.newton.stopping import Reading, Record
from jaxprox.solvers.methods.newton.subproblem import Task
from jaxprox.solvers.methods.newton.working_sets import Cover, Curvature, Part
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.problem import Settings
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_LARGEST_RADIUS = 8
"""The longest move that a model is trusted for, relative to x."""
_FASTEST_FLATTENING = 16
"""The most that an entry's scale falls in a pass. Where there is no curvature, it stays."""
_UNMOVED = 16
"""A last move of this many roundings needs no new gradient."""
_LEAST_CAUTION, _RETURNING_CAUTION, _CAUTION_FACTOR = 1e-3, 1e-2, 4
"""They were chosen on tables, and on wide matrices, with thresholds down to 1e-3 of the noise."""
_ALIGNED = 0.9
"""The cosine above which two moves go the same way."""


class Posed(NamedTuple):
    """One stage, as the passes see it."""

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
    inf, plan = scalar(np.inf, dtype), subproblem.first_plan(dtype)
    reached = Reached(zeros, zeros, inf, stopping.blank(dtype))
    return State(start, reached, zeros, inf, scalar(0, dtype), plan, steps, int32(RUNNING))


def advance(problem: Posed, s: State, settings: Settings) -> State:
    """`settings.max_steps` are those that are left."""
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
    solve = subproblem.solve if objective.matrix else stepwise(subproblem.solve)
    out = solve(model, plan, task, static_on_the_host(factorise), part.room)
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
    problem: Posed, on: Curvature | None, at: Expansion, last: Array
) -> tuple[Model, Part]:
    """The model on a working set, or on all rows. `last` is the diagonal of the one before."""
    objective, penalty, constant = problem
    on = on or constant or working_sets.on_all_rows(objective, at)
    part, c = working_sets.laid_out(objective, penalty, on, at), penalty.coordinates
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
        budget=select(usable, settings.max_steps, int32(0)),
        accelerate=settings.accelerate,
        rough=cover.lacking | (not objective.quadratic),
        probe=~record.flatness.lasting & ~cover.lacking,
        radius=radius,
    )


def _tried(
    problem: Posed,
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
    gain = gained(model, task, out, reading, *seen)

    factor = scalar(1, x.dtype) if cover.factor is None else cover.factor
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
        caution = next_caution(s.caution, gain, old.record, c.eps)
        radius = select(caution > s.caution, s.radius, new.radius)
        new = new._replace(caution=caution, radius=radius)
    return new


def feasible(problem: Posed, s: State) -> State:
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


class Gain(NamedTuple):
    accepted: Any
    descended: Any
    """Whether the objective is known to have fallen."""
    long: Any
    """Whether the move was too long to be rounding, unless its face is flat."""
    radius: Any
    """It grows if the objective fell by a quarter of what the model said, and otherwise shrinks."""
    good: Any = True
    """Whether it did."""
    foreseen: Any = True
    """Whether it fell by about what the model said."""


def gained(
    model: Model,
    task: Task,
    out: subproblem.State,
    reading: Reading,
    gradient: Array,
    loss_rise: Array,
    last_long_move: Array,
) -> Gain:
    """`gradient` and `loss_rise` are those of the loss itself, at the end of the move."""
    eps, end, distance = model.penalty.eps, out.point, reading.distance
    move, last = end.x - model.x, model.root * last_long_move
    by_gradients, predicted, alignment, last_squared, pull = sums(
        (model.gradient + gradient) / 2 * move,
        (model.gradient + end.gradient) / 2 * move,
        model.root * move * last,
        last**2,
        abs(model.gradient * model.x),
    )
    saved = select(task.value == end.value, 0, task.value - end.value)
    # The model starts a rounding away from x, where a constraint may be broken for a gain.
    stake = abs(end.value) + pull / 4
    of_gradients = 16 * eps * (stake + (reading.size + model.residual) * distance)
    rounding, long = (
        of_gradients + model.rounding(0 * distance, reading.size, distance),
        reading.step > eps**0.4,
    )
    if task.radius is None:
        # Along a direction with no curvature, the damping makes long moves alike. They end at a
        # kink, though the objective falls too little to show it.
        sliding = long & (alignment > _ALIGNED * distance * last_squared**0.5)
        sliding &= ~reading.flatness.degenerate
        return Gain(True, (saved - by_gradients > rounding) | sliding, long, None)

    # Values may differ by less than their rounding. Gradients still tell, if the loss was smooth.
    xp, expected = namespace(move), saved - predicted
    smooth = abs(by_gradients - predicted) <= abs(expected) / 4 + of_gradients
    smooth &= (distance <= eps ** (1 / 3) * reading.size) | (
        abs(loss_rise - by_gradients) <= rounding
    )
    fall = saved - select(smooth, by_gradients, loss_rise)
    noise = select(smooth, of_gradients, 16 * eps * (stake + model.residual**2))
    accepted = (fall >= -noise) & xp.isfinite(loss_rise + by_gradients)
    good = accepted & ~(fall < expected / 4 - noise)
    radius = select(good, xp.maximum(task.radius, 4 * distance), distance / 4)
    # A move that the radius held back, and that went as the model said, counts however short.
    held_back = (distance >= task.radius / 2) & (abs(fall - expected) < expected / 4)
    descended = (fall > select(smooth, rounding, noise)) | held_back
    return Gain(
        accepted, descended, long, radius, good, abs(fall - expected) <= expected / 8 + noise
    )


def next_caution(caution: Array, gain: Gain, past: Record, eps: float) -> Array:
    """A radius alone would zigzag between kinks. This is the damping of Levenberg and Marquardt."""
    xp = namespace(caution)
    less = xp.where(gain.foreseen, caution / _CAUTION_FACTOR, caution) / _CAUTION_FACTOR
    more = xp.clip(caution * _CAUTION_FACTOR, _RETURNING_CAUTION, 1)
    # If cautious models have come to rest, only the radius can stop a jump of the penalty.
    more = xp.where(past.passes == 0, 1, xp.where(past.step <= 16 * eps, caution, more))
    return xp.where(gain.good, xp.where(caution > _LEAST_CAUTION, less, 0), more)
