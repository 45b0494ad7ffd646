"""The rounds of `minimize`. Each takes some forward-backward steps, then one Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._inputs import ArrayLike
from jaxprox._jax.reductions import sums
from jaxprox._linalg import noise
from jaxprox.solvers import descent, evidence, guarantees, newton
from jaxprox.solvers.problem import Model, Problem
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds, tolerable

_FEWEST_STEPS, _UNCHANGED_STEPS, _EXTRA_STEPS = 6, 2, 30
_PLAIN_STEPS = 1000
_FORCING = 0.01
"""The residual at which conjugate gradients stop, relative to the right side."""
_SLOW_SOLVE, _SLOW_RUN = 24, 100
"""After a solve or a run of this many steps, a small face is factorised instead."""
_LONGEST_SOLVE = 2000
_LARGEST_TRUST_RADIUS = 4


class Settings(NamedTuple):
    tol: ArrayLike
    max_steps: ArrayLike
    accelerate: ArrayLike


class Plan(NamedTuple):
    """How a round is to go, given how the last one went."""

    fewest_steps: Array
    effort: Array
    """The steps to take after a Newton step that was cut, and to allow the next solve."""
    factor: Array
    """On the model's steps."""
    on_face_minimum: Array
    """Whether the last Newton step was solved for, and not cut."""
    holding: Array
    """Whether to keep the face on which it was cut. Only a whole step lets entries join again."""
    trust_radius: Array
    """The longest Newton step, relative to x."""
    factorise: Array


class State(NamedTuple):
    x: Array
    slope: Array
    """Minus a subgradient of the penalty at x, which is the loss's gradient at a solution."""
    diagonal: Array
    last_long_move: Array
    penalty: Array
    """Its value at x, or NaN before the first round."""
    plan: Plan
    flatness: evidence.Flatness
    record: evidence.Record
    residual: Array
    steps: Array
    status: Array


def start(x: Array, steps: Array) -> State:
    one, no, zeros = jnp.ones((), x.dtype), jnp.bool(False), jnp.zeros_like(x)
    few = jnp.int32(_FEWEST_STEPS)
    return State(
        x=x,
        slope=zeros,
        diagonal=zeros,
        last_long_move=zeros,
        penalty=jnp.nan * one,
        plan=Plan(few, few, one / 2, no, no, _LARGEST_TRUST_RADIUS * one, no),
        flatness=evidence.unknown(x.dtype),
        record=evidence.blank_record(x.dtype),
        residual=jnp.inf * one,
        steps=steps,
        status=jnp.int32(RUNNING),
    )


def solve(problem: Problem, state: State, settings: Settings, rough: Array | bool = False) -> State:
    """Runs rounds until the status is decided, or if `rough`, until a Newton step is not cut."""

    def running(s: State) -> Array:
        enough = rough & s.plan.on_face_minimum
        return (s.status == RUNNING) & (s.steps < settings.max_steps) & ~enough

    def advance(s: State) -> State:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        return _round(problem, s, settings, jnp.where(running(s), settings.max_steps - s.steps, 0))

    return lax.while_loop(running, advance, state)


def _round(problem: Problem, s: State, settings: Settings, budget: Array) -> State:
    eps, tol, plan = problem.eps, settings.tol, s.plan
    # The nudge makes the gradient round afresh, which `evidence.judge` relies on.
    x = s.x + jnp.where(plan.holding, 0, s.x * (eps * noise(s.x, s.steps)))
    model = problem.model(x, s.diagonal / 16)
    usable = jnp.isfinite(model.unit) & ~jnp.isnan(tol + problem.eta)
    down = _descend(problem, model, s, x, settings.accelerate, jnp.where(usable, budget, 0))
    z, moved = down.point, down.used > 0
    budget = jnp.where(moved, budget - down.steps, 0)

    steps = jnp.where(moved, down.used, 1) * model.steps
    local = newton.linearise(problem, model, z, steps, plan.factorise & (budget > 0), s.x != 0)
    patient = plan.factorise | ~local.system.can_factorise
    limit = jnp.where(patient, _LONGEST_SOLVE, _SLOW_SOLVE + local.system.size // 4)
    allowed = jnp.where(plan.on_face_minimum, limit, jnp.minimum(limit, _SLOW_SOLVE + plan.effort))
    scale = jnp.maximum(local.size, 1)
    d = newton.direction(
        model,
        local,
        _target(s, local, tol),
        jnp.minimum(allowed, budget),
        plan.trust_radius * scale,
    )
    loss = z.value
    if loss is None:
        loss = model.value + sums(model.work(z.gradient + model.gradient, z.x - x))[0] / 2
    end = newton.take_step(problem, model, local, d, loss)

    change = jnp.maximum(jnp.abs(end.x - s.x), jnp.abs(d.move))
    scaled, raw, changes, alignment, last_squared = sums(
        model.scaled(change) ** 2,
        model.raw(change) ** 2,
        (end.x == 0) != (s.x == 0),
        model.scaled(end.x - s.x) * model.scaled(s.last_long_move),
        model.scaled(s.last_long_move) ** 2,
    )
    solved = d.residual < jnp.inf
    on_face_minimum = solved & end.accepted & ~end.cut
    # A coupled penalty can change its face in many ways, so the next round's steps look for them.
    whole = on_face_minimum & (~end.entering if problem.separable else plan.on_face_minimum)
    held = plan.holding & ~whole
    near = (
        solved
        & ~held
        & (jnp.abs(d.slope) <= (jnp.maximum(tolerable(tol), eps**0.5) * local.size) ** 2)
    )
    flatness = optax.tree.where(
        solved & (changes == 0) & ~end.cut, s.flatness, evidence.unknown(x.dtype)
    )
    flatness = evidence.probe(model, local, flatness, near, limit)
    reading = evidence.read(model, local, d, flatness, (scaled, raw))
    fall = model.value - loss - end.loss_rise + model.in_units(s.penalty - end.penalty)
    # Along a direction with no curvature, the damping makes long steps alike. They end at a kink,
    # though the objective falls too little to show it. Another loss may have no minimiser there.
    sliding = (reading.step > eps**0.4) & (alignment > 0.9 * jnp.sqrt(scaled * last_squared))
    sliding &= whole & ~flatness.degenerate & problem.objective.quadratic
    record, status = evidence.judge(
        s.record,
        reading,
        tol,
        whole=whole,
        held=held,
        thinned=changes > 0,
        descended=(fall > end.rounding) | sliding,
    )

    broken = ~usable | jnp.isnan(down.factor)
    status = first_that_holds(
        (broken & jnp.isnan(s.penalty), Status.NONFINITE_INPUT),
        (broken, Status.DIVERGED),
        (down.factor == 0, Status.STALLED),
        otherwise=status,
    )
    holding = end.accepted & end.cut & local.system.direct & (end.share > 0) & (record.idle < 2)
    holding &= (problem.eta < jnp.inf) | (changes > 0)  # A cut at a jump is no face to hold.
    # While Newton steps are cut, momentum does better if it runs for longer and longer.
    futile = ~on_face_minimum & ~local.system.direct
    effort = jnp.where(futile, jnp.minimum(plan.effort * 3 // 2, _LONGEST_SOLVE), plan.effort)
    fewest_steps = jnp.where(on_face_minimum, 2, jnp.where(futile, effort, _FEWEST_STEPS))
    slow = (d.products >= allowed) | (near & (flatness.curvature == 0)) | (s.steps > _SLOW_RUN)
    plan = Plan(
        fewest_steps=jnp.where(holding | (on_face_minimum & near), 1, fewest_steps),
        effort=effort,
        factor=down.factor,
        on_face_minimum=on_face_minimum,
        holding=holding,
        trust_radius=jnp.where(
            end.accepted,
            jnp.minimum(4 * plan.trust_radius, _LARGEST_TRUST_RADIUS),
            end.share * d.length / scale / 4,
        ),
        factorise=plan.factorise | slow,
    )
    return State(
        x=jnp.where(moved, end.x, s.x),
        slope=jnp.where(on_face_minimum, z.gradient + d.gradient_move, -end.subgradient),
        diagonal=model.diagonal,
        last_long_move=jnp.where(reading.step > eps**0.4, end.x - s.x, s.last_long_move),
        penalty=end.penalty,
        plan=plan,
        flatness=flatness,
        record=record,
        residual=reading.step,
        steps=s.steps + down.steps + d.products,
        status=status,
    )


def _descend(
    problem: Problem, model: Model, s: State, x: Array, accelerate: Array, budget: Array
) -> descent.Descent:
    plan = s.plan
    # The last round's slope has less rounding than a new gradient, so it is used where they agree.
    # A step along it alone leaves x where it is, on the face that is to be held.
    agree = jnp.abs(model.gradient - s.slope) <= 32 * problem.eps * model.unit * model.root
    slope = jnp.where(agree | plan.holding, s.slope, model.gradient)
    # Where the stiff directions may be at rest, try a step that suits the flattest entry.
    at_rest = plan.on_face_minimum | plan.holding | jnp.isnan(s.penalty)
    factor = jnp.where(at_rest, jnp.maximum(plan.factor, model.widest_factor), plan.factor)
    fewest = jnp.where(accelerate | plan.holding, plan.fewest_steps, _PLAIN_STEPS)
    schedule = descent.Schedule(
        fewest,
        jnp.minimum(fewest - 1, _UNCHANGED_STEPS),
        jnp.minimum(fewest + _EXTRA_STEPS, budget),
    )

    def most_momentum(step: Array) -> Array:
        return jnp.where(accelerate, guarantees.momentum_cap(step, 0.0, problem.eta), 0)

    return descent.descend(problem, model, problem.prox, x, slope, factor, schedule, most_momentum)


def _target(s: State, local: newton.Linearisation, tol: Array) -> Array:
    """The residual to solve to: rough while the face may change, then as the flatness asks."""
    forcing = jnp.where(s.plan.on_face_minimum, _FORCING**2, _FORCING)
    needed = tolerable(tol) / 64 / s.flatness.amplification(local)
    target = jnp.minimum(
        forcing * local.b_size, jnp.where(s.flatness.curvature > 0, needed, jnp.inf)
    )
    return jnp.maximum(target, float(jnp.finfo(tol.dtype).eps) * local.b_size)
