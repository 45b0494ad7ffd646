"""Minimises a quadratic model plus the penalty, by an active-set method in rounds.

    repeat:
        take some accelerated steps, which choose a face
        take a Newton step on that face, cut at the first kinks
        if it was cut, and came from a factor: hold the smaller face in the next round
    until a step is whole and gains little

For the lasso this is the method of Wen, Yin, Goldfarb and Zhang (2010). Here the face comes from
the derivative of the prox, so it serves every penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.phases import phase
from jaxprox._jax.reductions import sums
from jaxprox.solvers.guarantees import momentum_cap
from jaxprox.solvers.newton import accelerated, flatness, step
from jaxprox.solvers.newton.model import Model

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

    fewest_steps: Array
    effort: Array
    """The steps to take after a Newton step that was cut."""
    factor: Array
    settled: Array
    """Whether the last Newton step was solved for and not cut, so that x minimises on its face."""


def first_plan(dtype: np.dtype) -> Plan:
    few = np.int32(_FEWEST_STEPS)
    return Plan(few, few, np.ones((), dtype), np.False_)  # type: ignore[arg-type]


class Task(NamedTuple):
    value: Array
    """That of the penalty at the model's point, or inf if it is not known."""
    tol: Array
    budget: Array
    accelerate: Array
    rough: Array
    """Whether to stop at the first whole step, since the model will be replaced."""
    probe: Array
    """Whether to measure the flatness, if the move is short."""
    radius: Array | None


class State(NamedTuple):
    x: Array
    gradient: Array
    subgradient: Array
    value: Array
    plan: Plan
    radius: Array
    holding: Array
    fell: Array
    """Whether any round has lowered the objective by more than its rounding."""
    idle: Array
    steps: Array
    ended: Array
    # What the last round showed:
    direction: Array
    unsolved: Array
    """The residual of its system, or inf if the round says nothing of the error."""
    whole: Array
    """Whether its step was not cut, and left no entry wanting to move."""
    slow: Array
    """Whether a factor would serve better than conjugate gradients."""
    probe: flatness.Probe


@phase("factorise", "room")
def solve(model: Model, plan: Plan, task: Task, factorise: Array | bool, room: int) -> State:
    """The plan's factor ends as NaN if the prox gave that, and as 0 if no step descends."""

    def running(s: State) -> Array:
        return ~s.ended & (s.steps < task.budget)

    def advance(s: State) -> State:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = jnp.where(running(s), task.budget - s.steps, 0)
        return _round(model, s, task._replace(budget=budget), factorise, room)

    x, no, none = model.x, jnp.bool(False), jnp.int32(0)
    radius, inf = (jnp.full((), a, x.dtype) for a in (_LARGEST_RADIUS, jnp.inf))
    point = x, model.gradient, -model.gradient, task.value
    shown = jnp.zeros_like(x), inf, no, no, flatness.nothing(x)
    return lax.while_loop(
        running, advance, State(*point, plan, radius, no, no, none, none, no, *shown)
    )


def _round(model: Model, s: State, task: Task, factorise: Array | bool, room: int) -> State:
    eps, plan = model.penalty.eps, s.plan
    down = _descend(model, s, task)
    budget = jnp.where(down.point.factor > 0, task.budget - down.steps, 0)
    local = step.linearise(model, down.point, factorise, room)
    can_switch = local.system.can_factorise & jnp.logical_not(factorise)
    limit = jnp.where(can_switch, _SLOW_SOLVE + local.system.size // 4, _LONGEST_SOLVE)
    allowed = jnp.where(plan.settled | can_switch, limit, _SLOW_SOLVE + plan.effort)

    size = jnp.sqrt(sums((model.root * local.z.x) ** 2)[0])
    radius = s.radius * jnp.maximum(size, 1)
    radius = radius if task.radius is None else jnp.minimum(radius, task.radius / 2)
    forcing = jnp.clip(jnp.where(plan.settled, task.tol, 1), eps**0.6, _ROUGH_FORCING)
    out = local.system.solve(local.b, forcing, jnp.minimum(allowed, budget), radius)
    rounding = 16 * eps * (model.residual * (model.residual + size) + eps * size**2)
    end = step.take(model, local, out, radius, size, rounding)

    loss_rise, distance, changes = sums(
        (s.gradient + end.gradient) / 2 * (end.x - s.x),
        (model.root * (end.x - model.x)) ** 2,
        (end.x == 0) != (s.x == 0),
    )
    fall = s.value - end.value - loss_rise
    fell = fall > rounding + 16 * eps * (jnp.abs(end.value) + distance)
    solved = end.solved & (budget > 0)
    settled = solved & end.accepted & ~end.cut
    # A coupled penalty can change its face in many ways, so the next round's steps look for them.
    whole = settled & (~end.entering if model.penalty.separable else plan.settled)
    held = s.holding & ~whole  # Such a round says nothing of the entries outside its face.
    idle = jnp.where(fell | (held & (changes > 0)), 0, s.idle + 1)
    exact = plan.settled & (end.tried**2 <= _LAST_GAIN**2 * distance)
    done = (whole & (~fell | task.rough | exact)) | ((idle >= _PATIENCE) & ~held)

    # Rounding alone can make a long move, but only along a flat direction.
    near = (distance <= (jnp.maximum(task.tol, eps**0.5) * size) ** 2) | ~(s.fell | fell)
    probing = task.probe & done & solved & near
    found = when(
        probing, lambda: flatness.probe(model, local, jnp.where(probing, limit, 0)), s.probe
    )
    steps = s.steps + down.steps + out.products
    slow = (out.products >= allowed) | (probing & (found.curvature == 0))
    slow = can_switch & (slow | (task.accelerate & (steps > _SLOW_RUN + local.system.size)))
    holding = end.accepted & end.cut & local.system.direct & (idle < _PATIENCE)
    holding &= (model.penalty.eta < jnp.inf) | (changes > 0)  # A jump is no kink to rest on.
    outside = False if task.radius is None else distance >= (task.radius / 2) ** 2
    return State(
        end.x,
        end.gradient,
        jnp.where(settled, -end.gradient, end.subgradient),
        end.value,
        _next_plan(plan, down.factor, settled, fell, local.system.direct),
        jnp.where(
            end.accepted,
            jnp.minimum(4 * s.radius, _LARGEST_RADIUS),
            end.tried / jnp.maximum(size, 1) / 4,
        ),
        holding,
        s.fell | fell,
        idle,
        steps,
        done | slow | outside | ~(down.factor > 0),
        end.direction,
        jnp.where(solved & ~held, out.residual, jnp.inf),
        whole,
        slow,
        found,
    )


def _descend(model: Model, s: State, task: Task) -> accelerated.Descent:
    """A single step along the subgradient leaves x where it is, on the face that is to be held."""
    plan, eta = s.plan, model.penalty.eta
    fewest = jnp.where(s.holding, 1, jnp.where(task.accelerate, plan.fewest_steps, _PLAIN_STEPS))
    # Where the stiff directions may be at rest, try a step that suits the flattest entry.
    factor = jnp.where(plan.settled | s.holding | (s.steps == 0), model.widest_factor, plan.factor)
    schedule = accelerated.Schedule(
        fewest,
        jnp.minimum(fewest - 1, _UNCHANGED_STEPS),
        jnp.minimum(fewest + _EXTRA_STEPS, task.budget),
        lambda factor: jnp.where(
            task.accelerate, momentum_cap(factor * model.longest_step, 0.0, eta), 0
        ),
        task.radius,
    )
    slope = jnp.where(s.holding, -s.subgradient, s.gradient)
    return accelerated.descend(model, model.penalty.prox, s.x, s.gradient, slope, factor, schedule)


def _next_plan(
    plan: Plan, factor: Array, settled: Array, fell: Array, direct: Array | bool
) -> Plan:
    """While Newton steps are cut and costly, momentum does better if it runs longer and longer."""
    futile = ~settled & jnp.logical_not(direct)
    effort = jnp.where(futile, jnp.minimum(plan.effort * 3 // 2, _LONGEST_SOLVE), plan.effort)
    # Near the end, the rounding of a second step could undo what an entering entry has gained.
    fewest = jnp.where(
        settled, 1 + fell.astype(jnp.int32), jnp.where(futile, effort, _FEWEST_STEPS)
    )
    return Plan(fewest, effort, factor, settled)
