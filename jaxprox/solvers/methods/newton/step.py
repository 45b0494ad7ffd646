"""One Newton step on the face of a point: its direction, its cut, and whether it is kept.

It is cut where entries reach a kink of the penalty, such as zero. If s is a subgradient at z, then
prox(z + S s) = z for any steps S at which the prox is continuous. With long steps, the prox
therefore projects a point onto the face of z: it leaves what is on the face alone, and stops an
entry that would cross zero there. The search follows that projection.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._jax.phases import select, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import Solved
from jaxprox.solvers.methods.newton.model import Model
from jaxprox.solvers.methods.newton.system import Face, System
from jaxprox.solvers.penalised import Penalised

LOST_MOVE = 64
"""A move within this many roundings of x may be nothing else, so the values cannot judge it."""
_MOST_TRIALS = 40
_ROUNDINGS = 8
"""A point within this many roundings of the line is on it."""


class Iterate(NamedTuple):
    x: Array
    gradient: Array
    """The model's. After a Newton step it has none of the noise that rounding x would add."""
    subgradient: Array
    value: Array
    """That of the penalty."""


class Step(NamedTuple):
    end: Iterate
    direction: Array
    """The move before it was cut."""
    tried: Array
    """The scaled length of the move after it was cut."""
    solved: Array
    """Whether the direction is all of the system's solution."""
    accepted: Array
    cut: Array
    """Whether the move ended at a kink of the penalty."""
    entering: Array
    """Whether an entry that the face holds then wants to move, if the penalty is separable."""


def right_side(face: Face, z: Iterate) -> Array:
    return -face.jacobian(z.gradient + z.subgradient) / face.root


def take(model: Model, system: System, z: Iterate, out: Solved, radius: Array, size: Array) -> Step:
    """Searches along `out.x` from z, whose scaled length is `size`, and keeps what descends."""
    xp = namespace(size)
    penalty, face = model.penalty, system.face
    squared, slope = sums(out.x**2, right_side(face, z) * out.x)
    share = xp.minimum(radius / squared**0.5, 1)
    move, along = face.move(share * out.x), _subgradient_move(model, face, share * out.x)
    descent, slope = -(z.gradient + z.subgradient), share * slope
    line = Line(z.x, move, z.subgradient, along, descent, slope, share * slope, face.root)
    found, cut = search(penalty, line, face.steps)
    # Where many x are equally good, rounding alone makes a long move, and it would always be cut.
    flat = slope <= 2 * share * system.damping * squared
    null = cut & flat & ~system.direct & (slope <= share * penalty.eps * size * squared**0.5 / 4)
    found, cut = select(null, Found(0 * share, z.x, 0 * z.x, z.subgradient), found), cut & ~null

    gradient = z.gradient + model.product(found.move)
    wanted = (
        penalty.prox(found.x - face.steps * gradient, face.steps)
        if penalty.traits.separable
        else z.x
    )
    loss_rise, distance, entering = sums(
        (z.gradient + gradient) / 2 * (found.x - z.x),
        (face.root * (found.x - z.x)) ** 2,
        ~system.moving & (wanted != z.x),
    )
    end = Iterate(found.x, gradient, found.subgradient, penalty.value(found.x))
    rise = loss_rise + select(end.value == z.value, 0, end.value - z.value)
    lost = distance <= (LOST_MOVE * penalty.eps * size) ** 2
    accepted = xp.isfinite(loss_rise) & (~(rise > model.rounding(z.value, size, 0)) | lost)
    tried = found.share * xp.minimum(squared**0.5, radius)
    solved = out.solved & (squared <= radius**2)
    return Step(select(accepted, end, z), move, tried, solved, accepted, cut, entering > 0)


def _subgradient_move(model: Model, face: Face, w: Array) -> Array:
    along = face.subgradient_move(w)
    if model.penalty.traits.separable:
        return along
    # Where scales differ, w has a part that J ignores, and it would split tied entries. The filter
    # 2 J - J^2 removes that part, and keeps the rest if J is near 1.
    once, needed = (
        face.jacobian(along),
        (model.widest_factor > 2) | (not model.penalty.traits.curved),
    )
    return select(needed, 2 * once - face.jacobian(once), along)


class Line(NamedTuple):
    z: Array
    move: Array
    subgradient: Array
    subgradient_move: Array
    descent: Array
    """Minus the objective's gradient at z, on the face."""
    slope: Array
    """How fast the objective falls along the move."""
    curvature: Array
    root: Array


class Found(NamedTuple):
    share: Any
    x: Array
    move: Array
    """From z to x, without the rounding of x."""
    subgradient: Array


class _Bracket(NamedTuple):
    best: Found
    held_back: Array
    """How far the projection last kept the point from the line."""
    trial: Any
    high: Any
    trials_left: Any


def search(penalty: Penalised, line: Line, steps: Array) -> tuple[Found, Array]:
    """Goes past the first kink while what the projection costs is a part of the gain.

    The second result says whether the move was cut.
    """
    xp = namespace(steps)
    z, one = line.z, np.ones((), line.z.dtype)
    size = xp.maximum(abs(z), abs(line.move))
    long = _long_steps(penalty, steps, size, abs(line.subgradient) + abs(line.subgradient_move))
    size += xp.where(line.subgradient_move == 0, 0, long / steps * abs(line.move))
    zeros, task = xp.zeros_like(z), (penalty, line, long, size)
    s = _Bracket(
        Found(0 * one, z, zeros, line.subgradient), zeros, one, one, np.int32(_MOST_TRIALS)
    )
    best, held_back, *_ = while_loop(lambda s: s.trials_left > 0, lambda s: _try(*task, s), s)

    # At the kink the subgradient is on the edge of its set, where rounding would leave the face.
    inward = held_back / long
    inward_size, subgradient_size, zeroed = sums(
        (inward / line.root) ** 2,
        xp.where(inward == 0, 0, best.subgradient / line.root) ** 2,
        (best.x == 0) & (z != 0),
    )
    cut = (best.share < 1) | (zeroed > 0)
    margin = select(
        cut & (inward_size > 0), (penalty.eps * subgradient_size / inward_size) ** 0.5, 0
    )
    return best._replace(subgradient=best.subgradient + margin * inward), cut


def _try(penalty: Penalised, line: Line, long: Array, size: Array, s: _Bracket) -> _Bracket:
    t, eps = s.trial, penalty.eps
    on_line = line.z + t * line.move
    half = on_line + long * (line.subgradient + t * line.subgradient_move)
    x = penalty.prox(half, long)
    rounding = _ROUNDINGS * eps * (abs(half) + size)
    correction = namespace(size).where(abs(on_line - x) <= rounding, 0, on_line - x)
    distance, slope_lost = sums((line.root * correction) ** 2, line.descent * correction)
    cost, gain = 2 * distance + (1 - t) * slope_lost, t * (line.slope - t * line.curvature / 2)
    good = cost <= abs(gain) / 2 + (4 * eps) ** 2
    best = select(good, Found(t, x, t * line.move - correction, (half - x) / long), s.best)
    low, high = best.share, select(good, s.high, t)
    # A cost that shows at all means that the kink has been passed.
    done = (good & (cost >= gain / 64)) | (high - low <= eps**0.75 * high)
    return _Bracket(
        best,
        select(distance > 0, correction, s.held_back),
        select(low == 0, high / 8, (low + high) / 2),
        high,
        select(done, np.int32(0), s.trials_left - 1),
    )


def _long_steps(penalty: Penalised, steps: Array, size: Array, subgradient: Array) -> Array:
    """Steps that move each entry by about `size`, but no shorter than `steps`."""
    xp = namespace(size)
    curvature = xp.where(size > 0, subgradient / size, 0)
    # Long steps magnify the rounding of J, which only a face that is flat does not have.
    least = xp.maximum(
        penalty.eps ** (0.5 if penalty.traits.curved else 1) / steps, 2 * penalty.eta
    )
    return penalty.steps(xp.minimum(xp.maximum(curvature, least), 1 / steps))
