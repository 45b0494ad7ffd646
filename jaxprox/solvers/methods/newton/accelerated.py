"""Accelerated forward-backward steps on a model (Beck and Teboulle, 2009), with restarts.

    y = x + momentum * (x - last x),    x' = prox(y - S grad(y)),

where S is a step for each entry, times a factor that falls until the step descends. The steps find
which entries are nonzero, and leave the last digits to Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import TRUE, int32, namespace
from jaxprox._jax.phases import select, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.solvers.methods.forward_backward import momentum, most_momentum
from jaxprox.solvers.methods.newton.model import Model

_GROWTH = 1.1
_GROWING_STEPS = 8
"""A longer run of momentum leaves the stiff directions at rest, and says nothing of the step."""


class Point(NamedTuple):
    """An output of the prox."""

    x: Array
    gradient: Array
    half: Array
    """The prox's input."""
    factor: Array
    """That on the steps which gave it. It is 0 if no step has been accepted."""


class Schedule(NamedTuple):
    """The steps end once they are at least `fewest`, and the last `unchanged` kept the support."""

    fewest: Array | int
    unchanged: Array | int
    most: Array
    accelerate: Array | bool
    radius: Array | None
    """How far from the model's own point it can be trusted, if not everywhere."""


class Descent(NamedTuple):
    point: Point
    factor: Array
    """The one to try next. It is NaN if the prox gave NaN."""
    steps: Array
    unchanged: Array
    velocity: Array
    gradient_velocity: Array
    since_restart: Array


def descend(
    model: Model,
    prox: Callable[[Array, Array], Array],
    eta: Array | float,
    x: Array,
    gradient: Array,
    first_slope: Array,
    factor: Array,
    schedule: Schedule,
) -> Descent:
    """`eta` limits the momentum. `first_slope` stands for the gradient in the first step."""

    xp = namespace(x)

    def within(x: Array, share: float) -> Array:
        radius = schedule.radius
        return TRUE if radius is None else length(model.root * (x - model.x)) <= share * radius

    def advance(s: Descent) -> Descent:
        here, steps = s.point, s.factor * model.steps
        cap = most_momentum(s.factor * model.longest_step, 0.0, eta)
        share = momentum(s.since_restart, xp.where(schedule.accelerate, cap, 0))
        slope = here.gradient + share * s.gradient_velocity
        half = here.x + share * s.velocity - steps * xp.where(here.factor > 0, slope, first_slope)
        new = prox(half, steps)
        # The gradient follows by differences, which are accurate however short they are.
        velocity = new - here.x
        gradient_velocity, move = model.product(velocity), velocity - share * s.velocity
        allowed, curvature, alignment, changes, failures = sums(
            move / steps * move,
            (gradient_velocity - share * s.gradient_velocity) * move,
            move / steps * velocity,
            (new == 0) != (here.x == 0),
            xp.isnan(new) & xp.isfinite(half),
        )
        # The step descends if the loss curves along the move by no more than one over the step.
        accepted = curvature <= (1 + 16 * model.penalty.eps) * allowed
        accepted &= within(new, 1)
        change = _factor_change(accepted, allowed, curvature, s.since_restart)
        factor = xp.minimum(s.factor * change.astype(x.dtype), model.widest_factor)
        motion = velocity, gradient_velocity, s.since_restart + 1
        motion = select(alignment >= 0, motion, rest)
        return Descent(
            select(accepted, Point(new, here.gradient + gradient_velocity, half, s.factor), here),
            xp.where(failures > 0, np.nan, factor),
            s.steps + 1,
            xp.where(accepted & (changes == 0), s.unchanged + 1, 0),
            # Only a radius can make the momentum the cause of a failure.
            *select(accepted, motion, s[-3:] if schedule.radius is None else rest),
        )

    def unsettled(s: Descent) -> Array:
        settled = (s.steps >= schedule.fewest) & (s.unchanged >= schedule.unchanged)
        settled = (s.point.factor > 0) & (settled | ~within(s.point.x, 0.5))
        return ~settled & (s.steps < schedule.most) & (s.factor > 0)

    zero, none, zeros = xp.zeros_like(factor), int32(0), xp.zeros_like(x)
    rest = zeros, zeros, zero
    start = Descent(Point(x, gradient, x, zero), factor, none, none, *rest)
    return while_loop(unsettled, advance, start)


def _factor_change(accepted: Array, allowed: Array, curvature: Array, run: Array) -> Array:
    xp = namespace(allowed)
    informative = (allowed > 0) & (run < _GROWING_STEPS)
    growth = xp.where(informative, xp.where(curvature < allowed / 16, 2, _GROWTH), 1)
    shrinkage = xp.where(curvature > allowed, xp.clip(0.9 * allowed / curvature, 1 / 64, 0.7), 0.25)
    return xp.where(accepted, growth, shrinkage)
