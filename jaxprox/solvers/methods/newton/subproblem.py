"""Minimises a quadratic model plus the penalty, by an active-set method in rounds.

    repeat:
        take some accelerated steps, which choose a face
        take a Newton step on that face, cut at the first kinks
        if it was cut, and came from a factor: hold the smaller face in the next round
    until a step is whole, and leaves little to gain

The face comes from the derivative of the prox, so the method serves every penalty.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._jax.phases import phase, select, when, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.solvers.methods.newton import accelerated, step
from jaxprox.solvers.methods.newton.model import Model
from jaxprox.solvers.methods.newton.step import Iterate, Step
from jaxprox.solvers.methods.newton.system import (
    Diagonal,
    Face,
    Probe,
    System,
    linearised_prox,
    no_probe,
    probe_of,
)

_FEWEST_STEPS, _UNCHANGED_STEPS, _EXTRA_STEPS = 6, 2, 30
_PLAIN_STEPS = 1000
"""The steps in a round without acceleration."""
_ROUGH_FORCING = 0.01
"""The share of its residual that a solve leaves while the face may still change."""
_SLOW_SOLVE, _SLOW_RUN, _LONGEST_SOLVE = 24, 100, 2000
"""With the face's size added, the first two cost about as much as a factor does."""
_LARGEST_RADIUS = 4
"""The longest Newton step, relative to x."""
_LAST_GAIN = 1 / 32
"""An exact Newton step this short, beside the whole move, leaves nothing for another."""
_PATIENCE = 8
"""The rounds that may pass with no measurable fall."""


class Plan(NamedTuple):
    """What one round learns for the next. It carries over to the next model."""

    fewest_steps: Any
    effort: Any
    """The steps to take after a Newton step that was cut."""
    factor: Any
    """That on the steps. It is NaN if the prox gave that, and 0 if no step descends."""
    settled: Any
    """Whether the last Newton step was solved for and not cut, so that x minimises on its face."""


def first_plan(dtype: np.dtype) -> Plan:
    return Plan(np.int32(_FEWEST_STEPS), np.int32(_FEWEST_STEPS), np.ones((), dtype), np.False_)


class Task(NamedTuple):
    value: Array
    """That of the penalty at the model's point, or inf if it is not known."""
    tol: Array
    forcing: Array
    """The share of its residual that a solve may leave, once the face has settled."""
    budget: Array
    accelerate: Array
    rough: Any
    """Whether to stop at the first whole step, since the model will be replaced."""
    probe: Array
    """Whether to measure the flatness, if the move is short."""
    radius: Array | None


class Evidence(NamedTuple):
    """What the last round showed."""

    direction: Array
    unsolved: Any
    """The residual of its system, or inf if the round says nothing of the error."""
    whole: Any
    """Whether its step was not cut, and left no entry wanting to move."""
    slow: Any
    """Whether a factor would serve better than conjugate gradients."""
    probe: Probe


class State(NamedTuple):
    point: Iterate
    plan: Plan
    evidence: Evidence
    radius: Any
    holding: Any = np.False_
    fell: Any = np.False_
    """Whether any round has lowered the objective by more than its rounding."""
    idle: Any = np.int32(0)
    steps: Any = np.int32(0)
    ended: Any = np.False_


@phase("factorise", "room")
def solve(model: Model, plan: Plan, task: Task, factorise: Any, room: int) -> State:
    """The host compiles the factor only once it is wanted."""

    xp = namespace(model.x)

    def running(s: State) -> Array:
        return ~s.ended & (s.steps < task.budget)

    def advance(s: State) -> State:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = select(running(s), task.budget - s.steps, np.int32(0))
        return _round(model, s, task._replace(budget=budget), factorise, room)

    x, no = model.x, np.False_
    radius, inf = np.array([_LARGEST_RADIUS, np.inf], x.dtype)
    nothing = Evidence(xp.zeros_like(x), inf, no, no, no_probe(x))
    point = Iterate(x, model.gradient, -model.gradient, task.value)
    return while_loop(running, advance, State(point, plan, nothing, radius))


def _round(model: Model, s: State, task: Task, factorise: Any, room: int) -> State:
    xp = namespace(model.x)
    eps, plan = model.penalty.eps, s.plan
    z, jacobian, steps, factor, taken = _choose_face(model, *_schedule(model, s, task))
    face, size = Face(jacobian, steps, model.root), length(model.root * z.x)
    system = System(face, model.product, room)
    system.factorise(factorise)

    can_switch = system.can_factorise & xp.logical_not(factorise)
    limit = select(can_switch, _SLOW_SOLVE + system.size // 4, _LONGEST_SOLVE)
    allowed = select(plan.settled | can_switch, limit, _SLOW_SOLVE + plan.effort)
    radius = s.radius * xp.maximum(size, 1)
    radius = radius if task.radius is None else xp.minimum(radius, task.radius / 2)
    forcing = select(plan.settled, xp.clip(task.forcing, eps**0.6, _ROUGH_FORCING), _ROUGH_FORCING)
    b, budget = step.right_side(face, z), task.budget - taken
    out = system.solve(b, forcing, xp.minimum(allowed, budget), radius)
    out = out._replace(solved=out.solved & (budget > 0))
    newton = step.take(model, system, z, out, radius, size)

    new, near = _progress(model, s, task, newton, system.direct, size)
    probing = task.probe & new.ended & newton.solved & near
    limit = select(probing, limit, 0)
    probe = when(probing, lambda: probe_of(model, system, b, limit), s.evidence.probe)
    taken = s.steps + taken + out.products
    slow = (out.products >= allowed) | (probing & (probe.curvature == 0))
    slow = can_switch & (slow | (task.accelerate & (taken > _SLOW_RUN + system.size)))
    unsolved = new.evidence.unsolved + out.residual
    return new._replace(
        plan=new.plan._replace(factor=factor),
        evidence=new.evidence._replace(unsolved=unsolved, slow=slow, probe=probe),
        steps=taken,
        ended=new.ended | slow | ~(factor > 0),
    )


def _progress(
    model: Model, s: State, task: Task, newton: Step, direct: Any, size: Array
) -> tuple[State, Array]:
    """The state after a Newton step, and whether the model's own point was near its minimiser."""
    xp = namespace(size)
    penalty, old, end = model.penalty, s.point, newton.end
    loss_rise, squared, asked, changes = sums(
        (old.gradient + end.gradient) / 2 * (end.x - old.x),
        (model.root * (end.x - model.x)) ** 2,
        (model.root * newton.direction) ** 2,
        (end.x == 0) != (old.x == 0),
    )
    distance = squared**0.5
    fell = old.value - end.value - loss_rise > model.rounding(end.value, size, distance)
    settled = newton.solved & newton.accepted & ~newton.cut
    # A coupled penalty can change its face in many ways, so the next round's steps look for them.
    whole = settled & (~newton.entering if penalty.traits.separable else s.plan.settled)
    held = s.holding & ~whole  # Such a round says nothing of the entries outside its face.
    idle = select(fell | (held & (changes > 0)), np.int32(0), s.idle + 1)
    exact = s.plan.settled & (newton.tried <= _LAST_GAIN * distance)
    ended = (whole & (~fell | task.rough | exact)) | ((idle >= _PATIENCE) & ~held)
    if task.radius is not None:
        # Far from the end, a new model costs less than settling this one kink by kink.
        hasty = direct & fell & newton.solved & (s.steps > 0) & (task.forcing > _ROUGH_FORCING)
        ended |= (distance >= task.radius / 2) | (hasty & (penalty.eta == 0))

    holding = newton.accepted & newton.cut & direct & (newton.tried > 0) & (idle < _PATIENCE)
    holding &= (penalty.eta < np.inf) | (changes > 0)  # A jump is no kink to rest on.
    # The rounding of a prox can cut a step that is itself only rounding.
    lost = newton.solved & (asked <= (step.LOST_MOVE * penalty.eps * size) ** 2)
    ended |= lost & newton.cut & ~(fell | holding | held | newton.entering)
    shorter = newton.tried / xp.maximum(size, 1) / 4
    radius = select(newton.accepted, xp.minimum(4 * s.radius, _LARGEST_RADIUS), shorter)
    end = end._replace(subgradient=select(settled, -end.gradient, end.subgradient))
    unsolved = xp.where(newton.solved & ~held, 0 * radius, np.inf)
    evidence = s.evidence._replace(direction=newton.direction, unsolved=unsolved, whole=whole)
    plan = _next_plan(s.plan, settled, fell, direct)
    # Rounding alone can make a long move, but only along a flat direction.
    near = (distance <= xp.maximum(task.tol, penalty.eps**0.5) * size) | ~(s.fell | fell)
    return State(end, plan, evidence, radius, holding, s.fell | fell, idle, s.steps, ended), near


def _next_plan(plan: Plan, settled: Array, fell: Array, direct: Any) -> Plan:
    """While Newton steps are cut and costly, momentum does better if it runs longer and longer."""
    futile, longer = ~settled & ~direct, plan.effort * 3 // 2
    effort = select(futile & (longer < _LONGEST_SOLVE), longer, plan.effort)
    # Near the end, the rounding of a second step could undo what an entering entry has gained.
    fewest = select(futile, effort, np.int32(_FEWEST_STEPS))
    return Plan(select(settled, 1 + fell.astype(np.int32), fewest), effort, plan.factor, settled)


def _schedule(model: Model, s: State, task: Task) -> tuple[Any, ...]:
    """A single step along the subgradient leaves x where it is, on the face that is to be held."""
    xp = namespace(model.x)
    (x, gradient, subgradient, _), plan = s.point, s.plan
    fewest = select(task.accelerate, plan.fewest_steps, np.int32(_PLAIN_STEPS))
    fewest = select(s.holding, np.int32(1), fewest)
    unchanged, most = (
        xp.minimum(fewest - 1, _UNCHANGED_STEPS),
        xp.minimum(fewest + _EXTRA_STEPS, task.budget),
    )
    # Where the stiff directions may be at rest, try a step that suits the flattest entry.
    factor = select(plan.settled | s.holding | (s.steps == 0), model.widest_factor, plan.factor)
    schedule = accelerated.Schedule(fewest, unchanged, most, task.accelerate, task.radius)
    return x, gradient, select(s.holding, -subgradient, gradient), factor, schedule


def _choose_face(model: Model, *start: Any) -> tuple[Iterate, Any, Array, Array, Array]:
    """The point after the accelerated steps, its J and S, the next factor, and their number."""
    xp = namespace(model.x)
    penalty = model.penalty
    out = accelerated.descend(model, penalty.prox, penalty.eta, *start)
    x, gradient, half, factor = out.point
    steps = xp.where(factor > 0, factor, 1) * model.steps
    jacobian, subgradient = linearised_prox(penalty, x, half, steps)
    if penalty.traits.entrywise:
        jacobian = Diagonal(jacobian(xp.ones_like(x)))
    return (
        Iterate(x, gradient, subgradient, penalty.value(x)),
        jacobian,
        steps,
        out.factor,
        out.steps,
    )
