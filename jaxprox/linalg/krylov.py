"""Linear solvers that need only products.

JAX's own do not say whether they converged or met negative curvature, take no traced limit that
differs between lanes, and transpose their operator even where no derivative is taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import (
    UNUSED,
    Carry,
    int32,
    namespace,
    norm,
    unit_of,
)
from jaxprox._jax.phases import while_loop
from jaxprox._jax.reductions import sums

Map = Callable[[Array], Array]

_MOST_REFINEMENTS = 8


class Solved(NamedTuple):
    x: Array
    residual: Array
    """Its length. It is inf if the solve met negative curvature or the trust radius."""
    solved: Array
    products: Array
    image: Array = UNUSED
    """The second result of the matrix, at x."""


def length(v: Array) -> Array:
    """The Euclidean norm of a vector whose entries are of moderate size."""
    return sums(v * v)[0] ** 0.5


def conjugate_gradients(
    matrix: Callable[[Array], Any],
    b: Array,
    forcing: Array | float,
    limit: Array | int,
    radius: Array | None = None,
    preconditioner: Any = None,
) -> Solved:
    """Lowers the residual by the factor `forcing`, with Steihaug's (1983) trust radius.

    It stops outside `radius`, and follows negative curvature that far. With none, it stops there,
    though not before one step downhill.

    Args:
        matrix: Returns its product, and with a preconditioner also an `image` to add up.
        b: The right side. Without a preconditioner, its entries must be of moderate size.
        forcing: The share of the residual that may be left.
        limit: The most products.
        radius: The longest x that is of use.
        preconditioner: Solves roughly. Its `scale` weighs the residual's entries.
    """
    xp, plain = namespace(b), preconditioner is None
    unit, scale = (1, 1) if plain else (unit_of(preconditioner.scale * b), preconditioner.scale)
    b = b / unit

    def advance(state: Carry) -> Carry:
        x, image, r, last, before, left, count = state
        smoothed = r if plain else preconditioner(r)
        slope = left if plain else sums(r * smoothed)[0]
        direction = smoothed + slope / before * last
        product, other = (matrix(direction), None) if plain else matrix(direction)
        curvature, extent = sums(direction * product, direction**2)
        downhill = (count == 0).astype(b.dtype) if radius is None else radius / extent**0.5
        alpha = xp.where(curvature > 0, slope / curvature, downhill)
        x, r = x + alpha * direction, r - alpha * product
        left, distance = sums((scale * r) ** 2, x * x)
        inside = (curvature > 0) & (radius is None or distance < radius**2)
        image = None if plain else image + alpha * other
        return x, image, r, direction, slope, xp.where(inside, left, np.inf), count + 1

    def unsolved(state: Carry) -> Array:
        return (state[5] > forcing**2 * first) & (state[5] < np.inf) & (state[6] < limit)

    (first,), zeros = sums((scale * b) ** 2), xp.zeros_like(b)
    start = zeros, None if plain else zeros, b, zeros, xp.ones_like(first), first, int32(0)
    x, image, *_, left, count = while_loop(unsolved, advance, start)
    solved = left <= forcing**2 * first
    if plain:
        return Solved(x, left**0.5, solved, count)
    unit = xp.where(xp.isfinite(first), unit, np.nan)
    return Solved(unit * x, unit * left**0.5, solved, count, unit * image)


def bicgstab(matrix: Map, b: Array, target: Array, limit: Array) -> Solved:
    """For a matrix that need not be symmetric."""

    def ratio(top: Array, bottom: Array) -> Array:
        return jnp.where(bottom == 0, 0, top / bottom)

    def advance(state: Carry) -> Carry:
        x, r, direction, shadow, count = state
        rho, product = (shadow * r).sum(), matrix(direction)
        alpha = ratio(rho, (shadow * product).sum())
        s = r - alpha * product
        t = matrix(s)
        omega = ratio((t * s).sum(), (t * t).sum())
        x, r = x + alpha * direction + omega * s, s - omega * t
        new = (shadow * r).sum()
        # It starts afresh when the residual turns orthogonal to the shadow residual.
        broken = jnp.abs(new) <= float(jnp.finfo(b.dtype).eps) ** 0.75 * length(shadow) * length(r)
        beta = jnp.where(broken, 0, ratio(new, rho) * ratio(alpha, omega))
        return (
            x,
            r,
            r + beta * (direction - omega * product),
            jnp.where(broken, r, shadow),
            count + 2,
        )

    def unsolved(state: Carry) -> Array:
        return (length(state[1]) > target) & (length(state[1]) < jnp.inf) & (state[4] < limit)

    x, r, _, _, count = lax.while_loop(
        unsolved, advance, (jnp.zeros_like(b), b, b, b, jnp.int32(0))
    )
    return Solved(x, length(r), length(r) <= target, count)


def refined(matrix: Map, solve: Callable[[Array], Solved], b: Array, units: Array) -> Array:
    """The solution of `matrix(x) = b` by iterative refinement, or NaN.

    A small residual can hide a large error along a flat direction. So the true residual is solved
    for in turn, and that correction must be small too, both as it is and times `units`.
    """
    eps = float(jnp.finfo(b.dtype).eps)
    unit = unit_of(b)
    b /= unit

    def advance(state: Carry) -> Carry:
        x, streak, count = state
        residual = b - matrix(x)
        size = unit_of(residual)
        out = solve(residual / size)
        correction, x = size * out.x, x + size * out.x
        small = (length(correction) <= eps**0.45 * length(x)) & (
            norm(units * correction) <= eps**0.45 * norm(units * x)
        )
        solved = (out.residual <= length(residual / size) / 16) & (
            length(residual) <= eps**0.3 * length(b)
        )
        return x, jnp.where(small & solved, streak + 1, 0), count + 1

    def unsettled(state: Carry) -> Array:
        return (state[1] < 2) & (state[2] < _MOST_REFINEMENTS) & jnp.isfinite(state[0]).all()

    x, streak, _ = lax.while_loop(
        unsettled, advance, (jnp.zeros_like(b), jnp.int32(0), jnp.int32(0))
    )
    return jnp.where(streak == 2, unit * x, jnp.nan)
