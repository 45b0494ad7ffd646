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

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import namespace, noise
from jaxprox._jax.phases import select, when, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.newton import stopping, subproblem, working_sets
from jaxprox.solvers.newton.model import Model, in_units
from jaxprox.solvers.newton.working_sets import Curvature, Part
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import RUNNING, Settings, Status, first_that_holds

_LARGEST_RADIUS = 8
"""The longest move that a model is trusted for, relative to x."""
_FASTEST_FLATTENING = 16
"""The most that an entry's scale falls in a pass. A curvature that has vanished is no scale."""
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
    plan: subproblem.Plan
    record: stopping.Record
    passes: Array
    steps: Array
    status: Array


def first_state(start: Start, steps: Array) -> State:
    zeros, inf = namespace(start.x).zeros_like(start.x), np.full((), np.inf, start.x.dtype)
    plan, record = subproblem.first_plan(zeros.dtype), stopping.blank(zeros.dtype)
    return State(
        start, zeros, zeros, inf, zeros, inf, plan, record, np.int32(0), steps, np.int32(RUNNING)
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
    c, xp, eps = penalty.coordinates, namespace(x), penalty.eps
    complete, lacking = np.True_, np.False_
    if chosen is not None:
        chosen, complete, lacking = working_sets.revised(
            objective, penalty, chosen, x, at, s.passes
        )
    model, part = modelled(problem, chosen, at, s.diagonal / _FASTEST_FLATTENING)
    unit = model.penalty.unit
    usable = xp.isfinite(unit) & ~xp.isnan(settings.tol + penalty.eta)
    radius = None
    if not objective.quadratic:
        size = sums((model.root * model.x) ** 2)[0] ** 0.5
        radius = xp.minimum(s.radius / unit, _LARGEST_RADIUS * xp.maximum(size, 1))
    task = subproblem.Task(
        s.value / unit / unit,
        settings.tol,
        select(usable, settings.max_steps, np.int32(0)),
        settings.accelerate,
        lacking | (not objective.quadratic),
        s.record.flatness.unknown & ~lacking,
        radius,
    )
    plan = s.plan._replace(settled=s.plan.settled & complete)
    plan = select(complete, plan, plan._replace(fewest_steps=plan.effort))
    out = subproblem.solve(model, plan, task, factorise, part.room)

    # The next gradient is taken a rounding away, so that it is rounded afresh.
    zeros, moved = xp.zeros_like(x), out.point.x * unit
    new_x = part.place(moved, zeros)
    nudged = part.place(moved + moved * (eps * noise(moved, s.steps)), zeros)
    new_at = objective.expand(c.tree(nudged))
    gradient = c.flat(new_at.gradient)

    def curvature_along(v: Array) -> Array:
        v = part.place(v, zeros)
        return sums(v * c.wrap(objective.hessian(at))(v))[0]

    reading = stopping.read(model, out, s.record.flatness, curvature_along)
    fall, predicted, rounding = _fall(
        problem, model, task, out, at, new_at, part.take(gradient) / unit, reading
    )
    long = reading.step > eps**0.4
    last = part.take(s.last_long_move) * model.root / unit
    alignment, last_squared = sums((out.point.x - model.x) * model.root * last, last**2)
    # Along a direction with no curvature, the damping makes long moves alike. They end at a kink,
    # though the objective falls too little to show it. Another loss may have no minimiser there.
    sliding = long & (alignment > 0.9 * reading.distance * last_squared**0.5)
    sliding &= ~reading.flatness.degenerate & objective.quadratic
    accepted = objective.quadratic | ((fall >= -rounding) & xp.isfinite(new_at.residual))
    descended = (fall > rounding) | sliding | (out.evidence.slow & usable)
    record, status = stopping.judge(
        s.record, reading, settings.tol, complete, descended | ~accepted
    )

    broken = ~usable | xp.isnan(out.plan.factor)
    status = first_that_holds(
        (broken & (s.passes == 0), Status.NONFINITE_INPUT),
        (broken | (new_at.value == -np.inf), Status.DIVERGED),
        (out.plan.factor == 0, Status.STALLED),
        otherwise=status,
    )
    if radius is not None:
        poor = ~accepted | (fall < predicted / 4 - rounding)
        wider = xp.maximum(radius, 4 * reading.distance)
        radius = xp.where(poor, reading.distance / 4, wider) * unit
    new = (
        new_x,
        new_at,
        part.place(-out.point.subgradient * unit, gradient),
        out.point.value * unit * unit,
    )
    new_x, new_at, slope, value = select(accepted & usable, new, (x, at, s.slope, s.value))
    factorise = factorise | (
        out.evidence.slow if isinstance(out.evidence.slow, Array) else bool(out.evidence.slow)
    )
    return State(
        Start(new_x, new_at, chosen, factorise),
        slope,
        part.place(
            part.diagonal, s.diagonal if objective.scales is None else c.flat(objective.scales)
        ),
        value,
        select(long, new_x - x, s.last_long_move),
        s.radius if radius is None else radius,
        out.plan,
        record,
        s.passes + np.int32(1),
        s.steps + out.steps,
        status,
    )


def _fall(problem, model, task, out, at, new_at, gradient, reading):
    xp, eps, unit, move = (
        namespace(out.point.x),
        model.penalty.eps,
        model.penalty.unit,
        out.point.x - model.x,
    )
    rise, predicted = sums(
        (model.gradient + gradient) / 2 * move, (model.gradient + out.point.gradient) / 2 * move
    )
    if not problem.objective.quadratic:
        short = reading.distance <= eps ** (1 / 3) * reading.size
        rise = xp.where(short, rise, (new_at.value - at.value) / unit / unit)
    gain = xp.where(task.value == out.point.value, 0, task.value - out.point.value)
    scale = (reading.size + model.residual) * (
        model.residual + reading.distance + eps * reading.size
    )
    return gain - rise, gain - predicted, 16 * eps * (abs(out.point.value) + scale)
