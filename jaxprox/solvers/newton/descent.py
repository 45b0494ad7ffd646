"""Judges whether a pass has lowered the objective, and how far the next model can be trusted."""

from typing import Any, NamedTuple

from jaxprox._arrays import namespace
from jaxprox._jax.phases import Array, select
from jaxprox._jax.reductions import sums
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.stopping import Reading
from jaxprox.solvers.newton.subproblem import State, Task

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
    eps, end, quadratic = model.penalty.eps, out.point, task.radius is None
    move, last = end.x - model.x, model.root * last_long_move
    by_gradients, predicted, alignment, last_squared = sums(
        (model.gradient + gradient) / 2 * move,
        (model.gradient + end.gradient) / 2 * move,
        model.root * move * last,
        last**2,
    )
    # Over a short move the values differ by less than their rounding, but gradients still tell.
    short = quadratic or reading.distance <= eps ** (1 / 3) * reading.size
    saved = select(task.value == end.value, 0, task.value - end.value)
    fall = saved - select(short, by_gradients, loss_rise)
    rounding = model.rounding(end.value, reading.size, reading.distance)
    rounding += 16 * eps * (reading.size + model.residual) * reading.distance
    # Along a direction with no curvature, the damping makes long moves alike. They end at a kink,
    # though the objective falls too little to show it. Another loss may have no minimiser there.
    long = reading.step > eps**0.4
    sliding = long & (alignment > _ALIGNED * reading.distance * last_squared**0.5)
    sliding &= ~reading.flatness.degenerate & quadratic
    descended = (fall > rounding) | sliding
    if task.radius is None:
        return Gain(True, descended, long, None)
    xp = namespace(move)
    accepted = (fall >= -rounding) & xp.isfinite(loss_rise + by_gradients)
    good = accepted & ~(fall < (saved - predicted) / 4 - rounding)
    radius = select(good, xp.maximum(task.radius, 4 * reading.distance), reading.distance / 4)
    return Gain(accepted, descended, long, radius)
