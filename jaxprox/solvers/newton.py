"""One Newton step on the face of a point: its direction, its cut, and whether it is kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._jax.batching import mapped
from jaxprox._jax.reductions import sums
from jaxprox.solvers import faces, line_search
from jaxprox.solvers.krylov import Map, length
from jaxprox.solvers.problem import Model, Point, Problem


class Linearisation(NamedTuple):
    """The objective linearised at a point. Lengths are in the model's scaled units."""

    z: Point
    subgradient: Array
    face: faces.Face
    hessian: Map
    system: faces.System
    b: Array
    """The right side of the system."""
    b_size: Array
    size: Array
    raw_size: Array


def linearise(
    problem: Problem, model: Model, z: Point, steps: Array, factorise: Array, were_nonzero: Array
) -> Linearisation:
    jacobian, subgradient = faces.linearised_prox(problem, z, steps)
    face, hessian = faces.Face(jacobian, steps, model.root), model.hessian(z.x)
    system = faces.System(face, hessian, factorise)
    b = -jacobian(z.gradient + subgradient) / model.root / model.unit
    # An entry at its threshold is known only as well as the threshold is, which bounds the size.
    threshold = jnp.abs(subgradient) / model.root**2
    extent = jnp.abs(z.x) + jnp.where(system.moving | were_nonzero, threshold / 16, 0)
    sizes = sums(b * b, model.scaled(extent) ** 2, model.raw(extent) ** 2)
    return Linearisation(z, subgradient, face, hessian, system, b, *map(jnp.sqrt, sizes))


class Direction(NamedTuple):
    move: Array
    gradient_move: Array
    subgradient_move: Array
    length: Array
    slope: Array
    """How fast the objective falls along the move."""
    curvature: Array
    residual: Array
    """That of the system. It is inf unless the system was solved and the move is all of that."""
    products: Array


def direction(
    model: Model, local: Linearisation, target: Array, limit: Array, radius: Array
) -> Direction:
    out = local.system.solve(local.b, target, limit, radius)
    full_length = length(out.x)
    w = jnp.minimum(radius / full_length, 1) * out.x
    move, subgradient_move = (
        local.face.move(w) * model.unit,
        local.face.subgradient_move(w) * model.unit,
    )
    gradient_move = local.hessian(move)
    slope, curvature = sums(local.b * w, model.work(subgradient_move + gradient_move, move))
    solved = (out.residual <= target) & (full_length <= radius) & (limit > 0)
    return Direction(
        move,
        gradient_move,
        subgradient_move,
        jnp.minimum(full_length, radius),
        slope,
        curvature,
        jnp.where(solved, out.residual, jnp.inf),
        out.products,
    )


class Step(NamedTuple):
    x: Array
    subgradient: Array
    share: Array
    """How much of the move was tried."""
    accepted: Array
    cut: Array
    """Whether the move ended at a kink of the penalty."""
    entering: Array
    """Whether an entry that the face holds wants to move, at the end of the whole move.

    It is looked for only if the penalty is separable.
    """
    loss_rise: Array
    penalty: Array
    rounding: Array
    """That of the objective's value."""


def take_step(
    problem: Problem, model: Model, local: Linearisation, d: Direction, loss: Array
) -> Step:
    """Searches along `d`, and keeps the result unless the objective rises. `loss` is that at z."""
    z, steps, eps = local.z, local.face.steps, problem.eps
    along = d.subgradient_move
    if not problem.separable:
        # Where scales differ, w has a part that J ignores, and it would split tied entries. The
        # filter 2 J - J^2 removes that part, and keeps the rest if J is near 1.
        once = local.face.jacobian(along)
        needed = (model.widest_factor > 2) | (not problem.curved)
        along = jnp.where(needed, 2 * once - local.face.jacobian(once), along)
    line = line_search.Line(
        z.x,
        d.move,
        local.subgradient,
        along,
        -(z.gradient + local.subgradient),
        d.curvature,
    )
    found = line_search.search(problem, model, line, steps)
    value, gradient = model.evaluate(found.x)
    # The gradient is the model's, which has none of the noise that rounding x would add to it.
    half = z.x + d.move - steps * (z.gradient + d.gradient_move)
    next_x = problem.prox(half, steps) if problem.separable else z.x
    loss_rise, distance, entering = sums(
        model.work(z.gradient + gradient, found.x - z.x) / 2,
        model.scaled(found.x - z.x) ** 2,
        (d.move == 0) & (next_x != z.x),
    )
    if value is not None:
        loss_rise = value - loss

    before, after = mapped(problem.penalty_value, jnp.stack([z.x, found.x]))
    rounding = 16 * eps * (jnp.abs(loss) + jnp.abs(model.in_units(before)) + eps * local.size**2)
    rise = loss_rise + jnp.where(after == before, 0, model.in_units(after - before))
    accepted = jnp.isfinite(loss_rise) & (
        ~(rise > rounding) | (distance <= (64 * eps * local.size) ** 2)
    )
    return Step(
        jnp.where(accepted, found.x, z.x),
        jnp.where(accepted, found.subgradient, local.subgradient),
        found.share,
        accepted,
        found.cut,
        entering > 0,
        jnp.where(accepted, loss_rise, 0),
        jnp.where(accepted, after, before),
        rounding,
    )
