"""Forward-backward steps, scaled entry by entry, with momentum and backtracking.

They find which entries are nonzero. The Newton step finishes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._linalg import select
from jaxprox.solvers.problem import Model, Point, Problem, arrive

_GROWTH = 1.1


class Descent(NamedTuple):
    point: Point
    used: Array
    """The factor on `model.steps` that gave the point. It is 0 if no step was accepted."""
    factor: Array
    """The factor to try next. It is NaN if the prox gave NaN."""
    count: Array
    quiet: Array
    """The number of steps since an entry last joined or left the support."""


class Schedule(NamedTuple):
    """The steps end once they are at least `fewest`, and the last `quiet` kept the support."""

    fewest: Array | int
    quiet: Array | int
    most: Array


def descend(
    problem: Problem,
    model: Model,
    prox: Callable[[Array, Array], Array],
    x: Array,
    factor: Array,
    schedule: Schedule,
    most_momentum: Callable[[Array], Array],
) -> Descent:
    eps, quadratic = problem.eps, problem.objective.quadratic
    # With the exact diagonal, a factor of 1 minimises a quadratic in one entry.
    largest = (
        1.0 if quadratic and problem.objective.exact_diagonal else 2.0 if quadratic else jnp.inf
    )
    longest = model.steps.max()

    def advance(state: tuple[Descent, Array, Array, Array]) -> tuple[Descent, Array, Array, Array]:
        old, velocity, turn, streak = state
        here, steps = old.point, old.factor * model.steps
        momentum = jnp.minimum(streak / (streak + 3), most_momentum(old.factor * longest))
        origin, slope = here.x + momentum * velocity, here.gradient + momentum * turn
        half = origin - steps * slope
        new = arrive(model, here, prox(half, steps), half)

        # The step descends if the loss curves along the move by less than one over the step.
        move, velocity = new.x - origin, new.x - here.x
        allowed = model.pair(move / steps, move)
        noise = 4 * eps * (jnp.abs(slope) + jnp.abs(origin) / steps)
        bend = model.pair(new.gradient - slope - jnp.sign(move) * noise, move)
        accepted = bend <= allowed
        if not quadratic:
            rise = new.value - here.value - model.pair(here.gradient, velocity)
            short = jnp.abs(velocity / steps).max() <= eps**-0.5 * noise.max()
            room = model.pair(velocity / steps, velocity) / 2 + 64 * eps * jnp.abs(here.value)
            accepted &= (rise <= room) | (short & jnp.isfinite(new.value))

        growth = _growth(bend, allowed, model.pair(jnp.sign(move) * noise, move))
        shrinkage = jnp.where(bend > allowed, jnp.clip(0.9 * allowed / bend, 1 / 64, 0.7), 0.25)
        factor = jnp.minimum(old.factor * jnp.where(accepted, growth, shrinkage), largest)
        factor = jnp.where(
            jnp.isnan(allowed) & (old.used == 0) & jnp.isfinite(half).all(), jnp.nan, factor
        )
        changed = ((new.x == 0) != (here.x == 0)).any()
        out = Descent(
            select(accepted, new, here),
            jnp.where(accepted, old.factor, old.used),
            factor,
            old.count + 1,
            jnp.where(accepted, jnp.where(changed, 0, old.quiet + 1), old.quiet),
        )
        downhill = accepted & (model.pair(move / steps, velocity) >= 0)
        motion = (
            jnp.where(downhill, a, 0) for a in (velocity, new.gradient - here.gradient, streak + 1)
        )
        return out, *motion  # type: ignore[return-value]

    def unsettled(state: tuple[Descent, Array, Array, Array]) -> Array:
        s = state[0]
        settled = (s.used > 0) & (s.count >= schedule.fewest) & (s.quiet >= schedule.quiet)
        return ~settled & (s.count < schedule.most) & (s.factor > 0)

    zero, none = jnp.zeros_like(factor), jnp.int32(0)
    start = Descent(Point(x, x, model.value, model.gradient), zero, factor, none, none)
    return lax.while_loop(unsettled, advance, (start, 0 * x, 0 * x, zero))[0]


def _growth(bend: Array, allowed: Array, noise: Array) -> Array:
    """A move at the level of rounding says nothing of the step."""
    return jnp.where(allowed > 4 * noise, jnp.where(bend < allowed / 16, 2, _GROWTH), 1)
