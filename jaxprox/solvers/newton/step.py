"""One Newton step on the face of a point: its direction, its cut, and whether it is kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.batching import mapped
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import Solved, length
from jaxprox.solvers.newton import line_search
from jaxprox.solvers.newton.accelerated import Point
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.system import Face, System, linearised_prox

_LOST_MOVE = 64
"""A move within this many roundings of x is kept, whatever the values say."""


class Linearisation(NamedTuple):
    z: Point
    subgradient: Array
    face: Face
    system: System
    b: Array
    """The right side of the system."""


def linearise(model: Model, z: Point, factorise: Array | bool, room: int) -> Linearisation:
    steps = jnp.where(z.factor > 0, z.factor, 1) * model.steps
    jacobian, subgradient = linearised_prox(model.penalty, z.x, z.half, steps)
    face = Face(jacobian, steps, model.root)
    b = -jacobian(z.gradient + subgradient) / model.root
    return Linearisation(z, subgradient, face, System(face, model.product, factorise, room), b)


class Step(NamedTuple):
    x: Array
    gradient: Array
    """The model's, with none of the noise that rounding x would add."""
    subgradient: Array
    value: Array
    """That of the penalty."""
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


def take(
    model: Model, local: Linearisation, out: Solved, radius: Array, size: Array, rounding: Array
) -> Step:
    """Searches along `out.x`, and keeps the result unless the objective rises beyond `rounding`."""
    z, penalty, face = local.z, model.penalty, local.face
    full_length, (slope,) = length(out.x), sums(local.b * out.x)
    share = jnp.minimum(radius / full_length, 1)
    move, slope = face.move(share * out.x), share * slope
    along, descent = (
        _subgradient_move(model, face, share * out.x),
        -(z.gradient + local.subgradient),
    )
    line = line_search.Line(z.x, move, local.subgradient, along, descent, slope, share * slope)
    found = line_search.search(model, line, face.steps)

    gradient = z.gradient + model.product(found.move)
    wanted = penalty.prox(found.x - face.steps * gradient, face.steps) if penalty.separable else z.x
    loss_rise, distance, entering = sums(
        (z.gradient + gradient) / 2 * (found.x - z.x),
        (model.root * (found.x - z.x)) ** 2,
        (move == 0) & (wanted != z.x),
    )
    before, after = mapped(penalty.value, jnp.stack([z.x, found.x]))
    rise = loss_rise + jnp.where(after == before, 0, after - before)
    rises = rise > rounding + 16 * penalty.eps * jnp.abs(before)
    lost = distance <= (_LOST_MOVE * penalty.eps * size) ** 2
    accepted = jnp.isfinite(loss_rise) & (found.share > 0) & (~rises | lost)
    return Step(
        jnp.where(accepted, found.x, z.x),
        jnp.where(accepted, gradient, z.gradient),
        jnp.where(accepted, found.subgradient, local.subgradient),
        jnp.where(accepted, after, before),
        move,
        jnp.where(found.share > 0, found.share, 1) * jnp.minimum(full_length, radius),
        out.solved & (full_length <= radius),
        accepted,
        found.cut,
        entering > 0,
    )


def _subgradient_move(model: Model, face: Face, w: Array) -> Array:
    along = face.subgradient_move(w)
    if model.penalty.separable:
        return along
    # Where scales differ, w has a part that J ignores, and it would split tied entries. The filter
    # 2 J - J^2 removes that part, and keeps the rest if J is near 1.
    once, needed = face.jacobian(along), (model.widest_factor > 2) | (not model.penalty.curved)
    return jnp.where(needed, 2 * once - face.jacobian(once), along)
