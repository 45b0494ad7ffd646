"""Judges whether a pass has lowered the objective, and how far the next model can be trusted."""

from typing import Any, NamedTuple

from jaxprox._arrays import namespace
from jaxprox._jax.phases import Array, select
from jaxprox._jax.reductions import sums
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.stopping import Reading, Record
from jaxprox.solvers.newton.subproblem import State, Task

_LEAST_CAUTION, _RETURNING_CAUTION, _CAUTION_FACTOR = 1e-3, 1e-2, 4
"""They were chosen on tables, and on wide matrices, with thresholds down to 1e-3 of the noise."""
_ALIGNED = 0.9
"""The cosine above which two moves go the same way."""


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


def judge(
    model: Model,
    task: Task,
    out: State,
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
        of_gradients + model.rounding(0, reading.size, distance),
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
