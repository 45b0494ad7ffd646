"""One Newton step on the face of a point: its direction, its cut, and whether it is kept."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxprox._jax.phases import Array, select
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import Solved
from jaxprox.solvers.newton import line_search
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.system import Face, System

LOST_MOVE = 64
"""A move within this many roundings of x may be nothing else, so the values cannot judge it."""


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
    penalty, face = model.penalty, system.face
    squared, slope = sums(out.x**2, right_side(face, z) * out.x)
    share = jnp.minimum(radius / squared**0.5, 1)
    move, along = face.move(share * out.x), _subgradient_move(model, face, share * out.x)
    descent, slope = -(z.gradient + z.subgradient), share * slope
    line = line_search.Line(
        z.x, move, z.subgradient, along, descent, slope, share * slope, face.root
    )
    found, cut = line_search.search(penalty, line, face.steps)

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
    accepted = jnp.isfinite(loss_rise) & (~(rise > model.rounding(z.value, size, 0)) | lost)
    tried = found.share * jnp.minimum(squared**0.5, radius)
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
