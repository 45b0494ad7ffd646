"""Linear solvers that need only products.

JAX's own do not say whether they converged or met negative curvature, take no traced limit that
differs between lanes, and transpose their operator even where no derivative is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, norm, unit_of

Map = Callable[[Array], Array]

_MOST_REFINEMENTS = 8


class Solved(NamedTuple):
    x: Array
    residual: Array
    """Its length. It is inf if the matrix is not positive definite."""
    products: Array


def length(v: Array) -> Array:
    """The Euclidean norm of a vector whose entries are of moderate size."""
    return jnp.sqrt(sums(v * v)[0])


def conjugate_gradients(
    matrix: Map, b: Array, target: Array, limit: Array, radius: Array
) -> Solved:
    """It stops outside `radius`, and follows negative curvature that far."""

    def advance(state: Carry) -> Carry:
        x, r, last, beta, _, count = state
        direction = r + beta * last
        product = matrix(direction)
        curvature, slope, extent = sums(direction * product, direction * r, direction**2)
        alpha = jnp.where(curvature > 0, slope / curvature, radius * lax.rsqrt(extent))
        x, r = x + alpha * direction, r - alpha * product
        squared, distance = sums(r * r, x * x)
        inside = (curvature > 0) & (distance < radius**2)
        return x, r, direction, squared / slope, jnp.where(inside, squared, jnp.inf), count + 1

    def unsolved(state: Carry) -> Array:
        return (state[4] > target**2) & (state[4] < jnp.inf) & (state[5] < limit)

    start = jnp.zeros_like(b), b, b, jnp.zeros((), b.dtype), sums(b * b)[0], jnp.int32(0)
    x, *_, squared, count = lax.while_loop(unsolved, advance, start)
    return Solved(x, jnp.sqrt(squared), count)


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
    return Solved(x, length(r), count)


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
