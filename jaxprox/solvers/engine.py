"""The rounds of `minimize`. Each takes some forward-backward steps, then one Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._linalg import all_finite, noise, norm, select
from jaxprox.solvers import descent, evidence, guarantees, newton
from jaxprox.solvers.krylov import length
from jaxprox.solvers.problem import Problem, arrive
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds, tolerable

_FEWEST_STEPS, _QUIET_STEPS, _MOST_STEPS = 6, 2, 30
_PLAIN_STEPS = 1000
_FORCING = 0.01
_SLOW_SOLVE, _LONGEST_SOLVE = 24, 2000


class Settings(NamedTuple):
    tol: Array
    max_steps: Array
    accelerate: Array


class State(NamedTuple):
    x: Array
    slope: Array
    """Minus a subgradient of the penalty at x, which is the loss's gradient at a solution."""
    diagonal: Array
    drift: Array
    """The last move that was long."""
    factor: Array
    """The factor on the steps."""
    trust: Array
    """The longest Newton step, relative to x."""
    factorise: Array
    settled: Array
    """Whether the last round kept its face, so that few steps are needed before the next."""
    penalty: Array
    flatness: evidence.Flatness
    record: evidence.Record
    residual: Array
    steps: Array
    status: Array


def start(x: Array, steps: Array) -> State:
    one, no = jnp.ones((), x.dtype), jnp.bool(False)
    zeros, inf = jnp.zeros_like(x), jnp.inf * one
    return State(
        x, zeros, zeros, zeros, one / 2, 4 * one, no, no, inf,
        evidence.unknown(x.dtype), evidence.blank_record(x.dtype), inf, steps, jnp.int32(RUNNING),
    )  # fmt: skip


def solve(
    problem: Problem, state: State, settings: Settings, most_rounds: Array | int = 2**30
) -> State:
    """Runs rounds until the status is decided, or the steps or the rounds are spent."""

    def running(carry: tuple[State, Array]) -> Array:
        s, count = carry
        return (s.status == RUNNING) & (s.steps < settings.max_steps) & (count < most_rounds)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = jnp.where(running(carry), settings.max_steps - carry[0].steps, 0)
        return _round(problem, carry[0], settings, budget), carry[1] + 1

    return lax.while_loop(running, advance, (state, jnp.int32(0)))[0]


def _round(problem: Problem, s: State, settings: Settings, budget: Array) -> State:
    eps, tol = problem.eps, settings.tol
    x = s.x + s.x * (eps * noise(s.x, s.steps))
    model = problem.model(x, s.diagonal / 16)
    usable = all_finite((x, model.gradient, model.root, tol))
    budget = jnp.where(usable, budget, 0)

    fast = descent.Schedule(
        jnp.where(s.settled, 1, _FEWEST_STEPS), jnp.where(s.settled, 1, _QUIET_STEPS), _MOST_STEPS
    )
    schedule = select(settings.accelerate, fast, descent.Schedule(_PLAIN_STEPS, 0, _PLAIN_STEPS))
    down = descent.descend(
        problem,
        model,
        problem.prox,
        x,
        s.factor,
        schedule._replace(most=jnp.minimum(schedule.most, budget)),
        lambda step: jnp.where(
            settings.accelerate, guarantees.momentum_cap(step, 0.0, problem.eta), 0
        ),
    )
    z, moved = down.point, down.used > 0
    budget = jnp.where(moved, budget - down.count, 0)
    steps = jnp.where(moved, down.used, 1) * model.steps

    # The Newton step.
    jacobian, b = newton.linearised_prox(problem, z.half, steps, z.gradient)
    face, hessian = newton.Face(jacobian, steps, model.root), model.hessian(z.x)
    system, b = (
        newton.System(face, hessian, s.factorise & (budget > 0)),
        b / model.root / model.unit,
    )
    # An entry at its threshold is known only as well as the threshold is.
    extent = jnp.abs(z.x) + jnp.where((z.x != 0) | (s.x != 0), jnp.abs(z.half - z.x) / 16, 0)
    size, raw_size = length(model.scaled(extent)), norm(extent)

    def gain(flatness: evidence.Flatness) -> Array:
        """The relative error of x that a unit of error in the gradient causes."""
        relative = jnp.maximum(1 / size, flatness.stretch * model.unit / raw_size)
        return jnp.where(flatness.curvature == jnp.inf, 0, relative / flatness.curvature)

    needed = jnp.where(s.flatness.curvature > 0, tolerable(tol) / 64 / gain(s.flatness), jnp.inf)
    forcing = jnp.where(s.settled, _FORCING**2, _FORCING)
    target = jnp.maximum(jnp.minimum(forcing * length(b), needed), eps * length(b))
    limit = jnp.where(
        system.can_factorise & ~s.factorise, _SLOW_SOLVE + system.size // 4, _LONGEST_SOLVE
    )
    radius = s.trust * jnp.maximum(size, 1)
    out = system.solve(b, target, jnp.minimum(limit, budget), radius)
    share = jnp.minimum(radius / length(out.x), 1)
    w = share * out.x
    move = face.move(w) * model.unit
    turn = hessian(move)
    slope = (b * w).sum()
    curvature = model.pair((w / model.root * model.unit - move) / steps + turn, move)
    goal = z.x + move - steps * (z.gradient + turn)
    t, half, new_x = newton.search(problem, model, z.x, z.half, steps, move, goal, slope, curvature)
    new = arrive(model, z, new_x, half)

    penalties = lax.map(problem.penalty_value, jnp.stack([z.x, new.x]))
    before, after = penalties / model.unit / model.unit
    rounding = 16 * eps * (jnp.abs(z.value) + jnp.abs(before) + eps * size**2)
    rise = (new.value - z.value) + jnp.where(after == before, 0, after - before)
    short = length(model.scaled(new.x - z.x)) <= 64 * eps * size
    accepted = (out.products > 0) & all_finite(new) & (~(rise > rounding) | short)
    end, penalty = select(accepted, (new, penalties[1]), (z, penalties[0]))

    # The evidence.
    solved = (out.residual <= target) & (share == 1) & (budget > 0)
    entered = ((move == 0) & (new.x != z.x)).any()
    whole = solved & (accepted | (out.products == 0)) & (t == 1) & ~entered
    same_face = whole & ((end.x == 0) == (s.x == 0)).all()
    flatness = select(same_face, s.flatness, evidence.unknown(x.dtype))
    near = solved & (jnp.sqrt(jnp.abs(slope)) <= jnp.maximum(tolerable(tol), eps**0.5) * size)
    exact = face.matrix(model.exact_hessian(z.x), 0.0)
    b_error = 16 * eps * (model.residual + length(b))
    flatness = when(
        near & (flatness.curvature == 0) & ~flatness.degenerate,
        lambda: evidence.probe(face, system, exact, b, b_error, jnp.where(near, limit, 0)),
        flatness,
    )
    change = jnp.maximum(jnp.abs(end.x - s.x), jnp.abs(move))
    step = jnp.maximum(length(model.scaled(change)) / size, norm(change) / raw_size)
    step = jnp.where(change.max() == 0, 0, step)
    exactly = (step == 0) & (model.residual == 0)
    underflows = (size + model.residual > 0) & (
        eps * (size + model.residual) * model.unit * model.root.min() < jnp.finfo(x.dtype).tiny
    )
    fall = (model.value - end.value) + (s.penalty - penalty) / model.unit / model.unit
    reading = evidence.Reading(
        step,
        jnp.where(
            solved & ~underflows, jnp.where(exactly, 0, out.residual * gain(flatness)), jnp.inf
        ),
        jnp.where(exactly, 0, eps * (size + model.residual) * gain(flatness)),
        flatness.degenerate & (length(b) <= 64 * eps * (size + model.residual)),
        whole,
        fall > rounding,
    )
    record, status = evidence.judge(s.record, reading, tol)

    broken = ~usable | jnp.isnan(down.factor)
    status = first_that_holds(
        (broken & (s.penalty == jnp.inf), Status.NONFINITE_INPUT),
        (broken, Status.DIVERGED),
        (~moved & (down.factor == 0), Status.STALLED),
        otherwise=status,
    )
    rejected = (out.products > 0) & ~accepted
    slow = (out.products >= limit) | (near & (flatness.curvature == 0))
    return State(
        jnp.where(moved, end.x, s.x),
        jnp.where(whole, z.gradient + turn, (end.x - end.half) / steps),
        model.diagonal,
        jnp.where(step > eps**0.4, end.x - s.x, s.drift),
        jnp.where(rejected, down.factor / 2, down.factor),
        jnp.where(rejected, t * length(w) / jnp.maximum(size, 1) / 4, jnp.minimum(4 * s.trust, 4)),
        s.factorise | slow,
        solved & accepted & ~entered | whole,
        penalty,
        flatness,
        record,
        step,
        s.steps + down.count + out.products,
        status,
    )
