"""The rounds of `minimize`. Each takes some forward-backward steps, then one Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.reductions import sums
from jaxprox._linalg import noise, select
from jaxprox.solvers import descent, evidence, guarantees, line_search, newton
from jaxprox.solvers.krylov import length
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds, tolerable

_FEWEST_STEPS, _QUIET_STEPS, _MOST_STEPS = 6, 2, 30
_PLAIN_STEPS = 1000
_SLOW_STEPS = 100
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
    holding: Array
    """Whether the zeros are held, as they are from a cut Newton step until a whole one."""
    fewest: Array
    """The fewest forward-backward steps of the next round."""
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
        x, zeros, zeros, zeros, one / 2, 4 * one, no, no, jnp.int32(_FEWEST_STEPS), inf,
        evidence.unknown(x.dtype), evidence.blank_record(x.dtype), inf, steps, jnp.int32(RUNNING),
    )  # fmt: skip


def solve(problem: Problem, state: State, settings: Settings, rough: Array | bool = False) -> State:
    """Runs rounds until the status is decided, or if `rough`, until a Newton step is not cut."""

    def running(carry: tuple[State, Array]) -> Array:
        s, first = carry
        enough = rough & ~first & (s.fewest <= 2) & ~s.holding
        return (s.status == RUNNING) & (s.steps < settings.max_steps) & ~enough

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        budget = jnp.where(running(carry), settings.max_steps - carry[0].steps, 0)
        return _round(problem, carry[0], settings, budget), jnp.bool(False)

    return lax.while_loop(running, advance, (state, jnp.bool(True)))[0]


def _round(problem: Problem, s: State, settings: Settings, budget: Array) -> State:
    eps, tol = problem.eps, settings.tol
    x = s.x + s.x * (eps * noise(s.x, s.steps))
    model = problem.model(x, s.diagonal / 16)
    usable = jnp.isfinite(model.unit) & ~jnp.isnan(tol + problem.eta)
    budget = jnp.where(usable, budget, 0)
    part = problem.within((s.x != 0) | ~s.holding) if problem.can_hold_zeros else problem

    same = jnp.abs(model.gradient - s.slope) <= 32 * eps * model.unit * model.root
    down = descent.descend(
        part,
        model._replace(gradient=jnp.where(same, s.slope, model.gradient)),
        part.prox,
        x,
        s.factor,
        descent.Schedule(
            jnp.where(settings.accelerate, s.fewest, _PLAIN_STEPS),
            jnp.minimum(s.fewest - 1, _QUIET_STEPS),
            jnp.minimum(
                jnp.where(settings.accelerate, s.fewest + _MOST_STEPS, _PLAIN_STEPS), budget
            ),
        ),
        lambda step: jnp.where(
            settings.accelerate, guarantees.momentum_cap(step, 0.0, problem.eta), 0
        ),
    )
    z, moved = down.point, down.used > 0
    budget = jnp.where(moved, budget - down.count, 0)
    steps = jnp.where(moved, down.used, 1) * model.steps

    # The Newton step.
    jacobian, subgradient = newton.linearised_prox(part, z, steps)
    face, hessian = newton.Face(jacobian, steps, model.root), model.hessian(z.x)
    system = newton.System(face, hessian, s.factorise & (budget > 0))
    b = -jacobian(z.gradient + subgradient) / model.root / model.unit
    # An entry at its threshold is known only as well as the threshold is.
    extent = jnp.abs(z.x) + jnp.where((z.x != 0) | (s.x != 0), jnp.abs(z.half - z.x) / 16, 0)
    size, raw_size, b_size = map(
        jnp.sqrt, sums(model.scaled(extent) ** 2, model.raw(extent) ** 2, b * b)
    )

    def gain(flatness: evidence.Flatness) -> Array:
        """The relative error of x that a unit of error in the gradient causes."""
        relative = jnp.maximum(1 / size, flatness.stretch / raw_size)
        return jnp.where(flatness.curvature == jnp.inf, 0, relative / flatness.curvature)

    needed = jnp.where(s.flatness.curvature > 0, tolerable(tol) / 64 / gain(s.flatness), jnp.inf)
    forcing = jnp.where(s.fewest < _FEWEST_STEPS, _FORCING**2, _FORCING)
    target = jnp.maximum(jnp.minimum(forcing * b_size, needed), eps * b_size)
    limit = jnp.where(
        system.can_factorise & ~s.factorise, _SLOW_SOLVE + system.size // 4, _LONGEST_SOLVE
    )
    radius = s.trust * jnp.maximum(size, 1)
    out = system.solve(b, target, jnp.minimum(limit, budget), radius)
    w_size = length(out.x)
    share = jnp.minimum(radius / w_size, 1)
    w = share * out.x
    move = face.move(w) * model.unit
    turn, subgradient_move = hessian(move), face.subgradient_move(w) * model.unit
    slope, curvature = sums(b * w, model.work(subgradient_move + turn, move))
    pull = -(z.gradient + subgradient)
    t, new_x = line_search.search(
        part, model, z.x, steps, subgradient, move, subgradient_move, pull, curvature
    )
    new_value, new_gradient = model.evaluate(new_x)

    penalties = jax.vmap(problem.penalty_value)(jnp.stack([z.x, new_x]))
    before, after = penalties / model.unit / model.unit
    goal = z.x + move
    entering = problem.prox(goal - steps * (z.gradient + turn), steps)
    loss_rise, loss_fall, distance, entered, left = sums(
        model.work(z.gradient + new_gradient, new_x - z.x) / 2,
        model.work(z.gradient + model.gradient, x - z.x) / 2,
        model.scaled(new_x - z.x) ** 2,
        (move == 0) & (entering != z.x),
        (new_x == 0) & (z.x != 0),
    )
    if new_value is not None:
        loss_rise, loss_fall = new_value - z.value, model.value - z.value
    rounding = 16 * eps * (jnp.abs(model.value - loss_fall) + jnp.abs(before) + eps * size**2)
    rise = loss_rise + jnp.where(after == before, 0, after - before)
    short = distance <= (64 * eps * size) ** 2
    accepted = jnp.isfinite(loss_rise) & (~(rise > rounding) | short)
    end, penalty = select(accepted, (new_x, penalties[1]), (z.x, penalties[0]))

    # The evidence.
    change = jnp.maximum(jnp.abs(end - s.x), jnp.abs(move))
    scaled_change, raw_change, changed = sums(
        model.scaled(change) ** 2, model.raw(change) ** 2, (end == 0) != (s.x == 0)
    )
    step = jnp.where(
        scaled_change == 0,
        0,
        jnp.maximum(jnp.sqrt(scaled_change) / size, jnp.sqrt(raw_change) / raw_size),
    )
    solved = (out.residual <= target) & (share == 1) & (budget > 0)
    full = solved & accepted & (t == 1) & (left == 0)
    whole = full & (entered == 0)
    flatness = select(solved & (changed == 0) & (left == 0), s.flatness, evidence.unknown(x.dtype))
    near = solved & (jnp.abs(slope) <= (jnp.maximum(tolerable(tol), eps**0.5) * size) ** 2)
    exact = face.matrix(model.exact_hessian(z.x), 0.0)
    b_error = 16 * eps * (model.residual + b_size)
    probing = near & (flatness.curvature == 0) & ~flatness.degenerate & (whole | ~s.holding)
    flatness = when(
        probing,
        lambda: evidence.probe(
            model, face, system, exact, b, b_error, jnp.where(probing, limit, 0)
        ),
        flatness,
    )
    exactly = (step == 0) & (model.residual == 0)
    underflows = (size + model.residual > 0) & (
        eps * (size + model.residual) * model.unit * model.least_root < jnp.finfo(x.dtype).tiny
    )
    fall = (
        loss_fall
        - jnp.where(accepted, loss_rise, 0)
        + (s.penalty - penalty) / model.unit / model.unit
    )
    reading = evidence.Reading(
        step,
        jnp.where(
            solved & ~underflows, jnp.where(exactly, 0, out.residual * gain(flatness)), jnp.inf
        ),
        jnp.where(exactly, 0, eps * (size + model.residual) * gain(flatness)),
        flatness.degenerate & (b_size <= 64 * eps * (size + model.residual)),
        whole,
        fall > rounding,
        s.holding & ~whole,
    )
    record, status = evidence.judge(s.record, reading, tol)

    broken = ~usable | jnp.isnan(down.factor)
    status = first_that_holds(
        (broken & (s.penalty == jnp.inf), Status.NONFINITE_INPUT),
        (broken, Status.DIVERGED),
        (~moved & (down.factor == 0), Status.STALLED),
        otherwise=status,
    )
    slow = (out.products >= limit) | (probing & (flatness.curvature == 0)) | (s.steps > _SLOW_STEPS)
    holding = accepted & (left > 0) & system.direct
    fewest = jnp.where(
        holding | (full & near), 1, jnp.where(full, 2, jnp.maximum(_FEWEST_STEPS, out.products))
    )
    return State(
        jnp.where(moved, end, s.x),
        jnp.where(full, z.gradient + turn, -subgradient),
        model.diagonal,
        jnp.where(step > eps**0.4, end - s.x, s.drift),
        down.factor,
        jnp.where(
            accepted, jnp.minimum(4 * s.trust, 4), t * share * w_size / jnp.maximum(size, 1) / 4
        ),
        s.factorise | slow,
        holding,
        fewest,
        penalty,
        flatness,
        record,
        step,
        s.steps + down.count + out.products,
        status,
    )
