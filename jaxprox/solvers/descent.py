"""Forward-backward steps, scaled entry by entry, with momentum and backtracking.

They find which entries are nonzero. The Newton step finishes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox.solvers.problem import Model, Point, Problem

_GROWTH, _GROWING_STEPS = 1.1, 8


class Descent(NamedTuple):
    point: Point
    used: Array
    """The factor on `model.steps` that gave the point. It is 0 if no step was accepted."""
    factor: Array
    """The factor to try next. It is NaN if the prox gave NaN."""
    steps: Array
    unchanged: Array
    """The number of steps since an entry last joined or left the support."""


class Schedule(NamedTuple):
    """The steps end once they are at least `fewest`, and the last `unchanged` kept the support."""

    fewest: Array | int
    unchanged: Array | int
    most: Array


_State = tuple[Descent, Array, Array, Array]
"""With the last move, the change of the gradient over it, and the steps since a restart."""


def descend(
    problem: Problem,
    model: Model,
    prox: Callable[[Array, Array], Array],
    x: Array,
    first_slope: Array,
    factor: Array,
    schedule: Schedule,
    most_momentum: Callable[[Array], Array],
) -> Descent:
    """`first_slope` stands for the gradient in the first step."""
    eps, quadratic = problem.eps, problem.objective.quadratic
    # With the exact diagonal, a factor of 1 minimises a quadratic in one entry.
    largest = (1.0 if problem.objective.exact_diagonal else 2.0) if quadratic else jnp.inf

    def advance(state: _State) -> _State:
        old, velocity, gradient_move, since_restart = state
        here, steps = old.point, old.factor * model.steps
        momentum = jnp.minimum(
            since_restart / (since_restart + 3), most_momentum(old.factor * model.longest_step)
        )
        # The gradient is extrapolated too, which is exact for a quadratic and saves a product.
        origin, slope = here.x + momentum * velocity, here.gradient + momentum * gradient_move
        half = origin - steps * jnp.where(old.used > 0, slope, first_slope)
        x = prox(half, steps)
        new = Point(x, half, *model.evaluate(x))

        # The step descends if the loss curves along the move by less than one over the step.
        move, velocity, gradient_move = x - origin, x - here.x, new.gradient - here.gradient
        allowed, curvature, noise, alignment, changes, failures = sums(
            model.work(move / steps, move),
            model.work(new.gradient - slope, move),
            model.work(
                4 * eps * (jnp.abs(origin) / steps + 16 * model.unit * model.root), jnp.abs(move)
            ),
            model.work(move / steps, velocity),
            (x == 0) != (here.x == 0),
            jnp.isnan(x) & jnp.isfinite(half),
        )
        accepted = curvature <= allowed + noise
        if new.value is not None and here.value is not None:
            (model_rise,) = sums(model.work(here.gradient + velocity / steps / 2, velocity))
            below_model = new.value - here.value <= model_rise + 64 * eps * jnp.abs(here.value)
            # Near a minimum, the values differ by less than their rounding.
            accepted &= below_model | ((allowed <= noise / eps**0.5) & jnp.isfinite(new.value))

        # A move at the level of rounding says nothing of the step. Nor does one in a long run of
        # momentum, which has left the stiff directions at rest.
        informative = (allowed > 4 * noise) & ((since_restart < _GROWING_STEPS) | (not quadratic))
        growth = jnp.where(informative, jnp.where(curvature < allowed / 16, 2, _GROWTH), 1)
        shrinkage = jnp.where(
            curvature > allowed, jnp.clip(0.9 * allowed / curvature, 1 / 64, 0.7), 0.25
        )
        factor = jnp.minimum(
            old.factor * jnp.where(accepted, growth, shrinkage), largest * model.widest_factor
        )
        out = Descent(
            optax.tree.where(accepted, new, here),
            jnp.where(accepted, old.factor, old.used),
            jnp.where(failures > 0, jnp.nan, factor),
            old.steps + 1,
            jnp.where(accepted & (changes == 0), old.unchanged + 1, 0),
        )
        motion = optax.tree.where(
            accepted & (alignment >= 0), (velocity, gradient_move, since_restart + 1), (0, 0, 0)
        )
        # With an exact extrapolation, only the step can have been at fault.
        velocity, gradient_move, since_restart = (
            optax.tree.where(accepted, motion, state[1:]) if quadratic else motion
        )
        return out, velocity, gradient_move, since_restart

    def unsettled(state: _State) -> Array:
        s = state[0]
        settled = (s.used > 0) & (s.steps >= schedule.fewest) & (s.unchanged >= schedule.unchanged)
        return ~settled & (s.steps < schedule.most) & (s.factor > 0)

    zero, none, zeros = jnp.zeros_like(factor), jnp.int32(0), jnp.zeros_like(x)
    point = Point(x, x, None if quadratic else model.value, model.gradient)
    return lax.while_loop(
        unsettled, advance, (Descent(point, zero, factor, none, none), zeros, zeros, zero)
    )[0]
