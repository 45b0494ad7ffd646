"""One semismooth Newton step on the augmented Lagrangian, with z minimised out.

That function is smooth in x. Its Hessian is H + L^T C (1 - J) L, where C holds the couplings and J
is the prox's derivative (Li, Sun and Toh, 2018).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import norm
from jaxprox._jax import platforms
from jaxprox._jax.batching import largest_in_any_lane
from jaxprox._jax.reductions import sums
from jaxprox.linalg import bands, cholesky
from jaxprox.linalg.cholesky import Cholesky
from jaxprox.linalg.krylov import Map, conjugate_gradients
from jaxprox.solvers.methods.newton import system
from jaxprox.solvers.methods.splitting import line_search
from jaxprox.solvers.methods.splitting.metric import Metric, RelativeNorms
from jaxprox.solvers.methods.splitting.split import Iterate, Split

_MOST_PRODUCTS = 30
_LONGEST_STEP = 256.0
"""Relative to x."""
_FIRST_SHIFT, _MOST_SHIFT, _GROWTH = 4, 1e3, 16
"""The first is in roundings."""
QUICK_FACTOR = 64


class Linearisation(NamedTuple):
    """The prox linearised at u = L x + y / C."""

    z: Array
    y: Array
    jacobian: Map
    y_move: Map
    """How y moves with u, which is C (1 - J)."""


class Step(NamedTuple):
    point: Iterate
    """With the y that the multiplier would move to. Its residual is the Newton step's length."""
    primal_residual: Array
    """The size of each entry of L x - z."""
    norms: RelativeNorms
    share: Array
    solved: Array
    null: Array
    """Whether the step was only rounding, along a direction with no curvature. It is not taken."""


def linearise(problem: Split, u: Array, couplings: Array) -> Linearisation:
    steps = 1 / couplings
    z = problem.penalised.prox(u, steps)
    jacobian, y = system.linearised_prox(problem.penalised, z, u, steps)
    return Linearisation(
        z, y, jacobian, system.Face(jacobian, steps, jnp.ones_like(u)).subgradient_move
    )


def step(
    problem: Split,
    metric: Metric,
    dense_hessian: Array | None,
    p: Iterate,
    couplings: Array,
    damping: Array,
) -> Step:
    """`dense_hessian` is that of a quadratic loss. `damping` is relative to its diagonal."""
    eps, floor = problem.eps, system.damping(problem.dtype)
    shift = floor * metric.curvature + (damping - floor) * metric.diagonal
    image, gradient, hessian = problem.transform(p.x), problem.gradient(p.x), problem.hessian(p.x)
    u = image + p.y / couplings
    local, norms = linearise(problem, u, couplings), metric.norms(p.x, gradient)

    def rest(d: Array) -> Array:
        return problem.adjoint(local.y_move(problem.times(d))) + shift * d

    def matrix(d: Array) -> tuple[Array, Array]:
        curved = hessian(d)
        return curved + rest(d), curved

    def product(d: Array) -> Array:
        return matrix(d)[0]

    def dense() -> Array:
        if dense_hessian is None:
            return cholesky.from_products(product, p.x)
        return dense_hessian + cholesky.from_products(rest, p.x)

    b = -gradient - problem.adjoint(local.y)
    factor: Cholesky | _Either | BandFactor
    if problem.width is None:
        factor = _factor_of_products(product, dense, metric)
    else:
        factor = factor_of_band(bands.from_products(product, p.x, problem.width)[0], metric)
    out = conjugate_gradients(matrix, b, eps**0.5, _MOST_PRODUCTS, None, factor)
    d, length = out.x, norm(norms.root * out.x)

    divisor, relative = jnp.where(length > 0, length, 1), norms.of_move(d)
    unit = d / divisor
    curvature, damped = sums(unit * (out.image + rest(d)) / divisor, shift * unit**2)
    terms = norm(local.y * lax.rsqrt(metric.weights))
    terms += len(d) ** 0.5 * problem.expand(p.x).residual
    rounding = 16 * eps + 2 * norms.of_move(metric.grain + 0 * d)
    null = (curvature <= 2 * damped) & (damping <= 64 * eps)
    null &= (norm(shift * d * lax.rsqrt(metric.curvature)) <= 8 * eps * terms) & (
        relative > rounding
    )

    longest = jnp.minimum(_LONGEST_STEP * norms.size / length, 1)
    line = _Line(p.x, d, unit, gradient, out.image, u, local.y, couplings)
    share = _search(problem, line, sums(b * unit)[0], longest)
    share = jnp.where(null, 0, jnp.where(relative <= rounding, 1, share))
    x, along = p.x + share * d, share * problem.times(d)
    z, norms = local.z + local.jacobian(along), metric.norms(x, gradient)
    point = p._replace(
        x=x,
        z=z,
        y=local.y + local.y_move(along),
        steps=p.steps + 1 + out.products,
        residual=norms.of_move(d),
    )
    return Step(point, jnp.abs((image + along) - z), norms, share, out.solved, null)


class _Line(NamedTuple):
    x: Array
    move: Array
    unit: Array
    """The move, scaled so that products with it stay in range."""
    gradient: Array
    gradient_move: Array
    u: Array
    y: Array
    couplings: Array


def _search(problem: Split, line: _Line, descent: Array, longest: Array) -> Array:
    """The share of the move at which the Lagrangian stops falling. It reads no values."""
    along, unit_along = problem.times(line.move), problem.times(line.unit)

    def rise(t: Array) -> tuple[Array, Array, None]:
        y = linearise(problem, line.u + t * along, line.couplings).y
        gradient_move = t * line.gradient_move
        if not problem.objective.quadratic:
            gradient_move = problem.gradient(line.x + t * line.move) - line.gradient
        of_y = sums((y - line.y) * unit_along, jnp.abs(line.y * unit_along))
        of_x = sums(gradient_move * line.unit, jnp.abs(line.gradient * line.unit))
        return of_y[0] + of_x[0], 4 * problem.eps * (of_y[1] + of_x[1]), None

    return line_search.search(rise, descent, longest, None)[0]


class BandFactor(NamedTuple):
    """Calling it solves with the matrix."""

    scale: Array
    band: Array

    def __call__(self, b: Array) -> Array:
        return self.scale * bands.solve(self.band, self.scale * b)


class _Either(NamedTuple):
    scale: Array
    is_dense: Array
    dense: Array
    band: Array

    def __call__(self, b: Array) -> Array:
        dense = Cholesky(self.scale, self.dense, None).__call__
        return lax.cond(self.is_dense, dense, BandFactor(self.scale, self.band).__call__, b)


def factor_of_band(band: Array, metric: Metric) -> BandFactor:
    scale = _scale(band[:, 0], metric)

    def shifted(shift: Array) -> Array:
        return bands.cholesky(bands.scaled(band, scale).at[:, 0].add(shift))

    first = _first_shift(scale)
    return BandFactor(scale, cholesky.least_shift(shifted, band, first, _MOST_SHIFT, _GROWTH)[0])


def factor_of(matrix: Array, metric: Metric) -> Cholesky:
    """That of `matrix` plus as little as makes it positive definite."""
    scale = _scale(jnp.diagonal(matrix), metric)
    return cholesky.factorise(matrix, scale, _first_shift(scale), _MOST_SHIFT, _GROWTH)


def _factor_of_products(
    product: Map, matrix: Callable[[], Array], metric: Metric
) -> Cholesky | _Either:
    """The same, where the `matrix` is built only if it is needed."""
    like = metric.diagonal
    if len(like) <= QUICK_FACTOR:
        return factor_of(matrix(), metric)
    band, is_banded = bands.from_products(product, like)
    # An accelerator would be slow to go along the band, entry by entry.
    is_dense = largest_in_any_lane(~is_banded) | platforms.either(
        cpu=lambda: False, default=lambda: True
    )

    def dense() -> _Either:
        scale, factor, _ = factor_of(matrix(), metric)
        return _Either(scale, is_dense, factor, band)

    def banded() -> _Either:
        scale, factor = factor_of_band(band, metric)
        return _Either(scale, is_dense, jnp.zeros(2 * like.shape, like.dtype), factor)

    return lax.cond(is_dense, dense, banded)._replace(is_dense=is_dense)


def _scale(diagonal: Array, metric: Metric) -> Array:
    return lax.rsqrt(jnp.maximum(jnp.abs(diagonal), metric.diagonal))


def _first_shift(like: Array) -> float:
    return _FIRST_SHIFT * float(jnp.finfo(like.dtype).eps)
