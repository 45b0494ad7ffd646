"""The final fit of a support, from the user's own numbers. Derivatives flow through it alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import adjoint, argmax, matmul, power_of_two, squared, taken, weighted
from jaxprox._jax.factorise import solve_positive
from jaxprox.linalg import matrices
from jaxprox.recovery.models import Fit, logistic
from jaxprox.recovery.problem import Problem
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds

_NEWTON_STEPS = 4
_STILL_MOVING = 0.02
"""Where classes are separated, each Newton step adds about 1 to some row's margin."""
_GRID = 2.0**8


class Coefficients(NamedTuple):
    """A fit in which each column and y are divided by their powers of two."""

    support: Array
    x: Array
    level: Array
    """The intercept for centred columns."""
    separated: Array


def refitted(problem: Problem, fit: Fit) -> Coefficients:
    """Newton steps, in the basis that the search found to be about orthonormal."""
    data, units, support = problem.data, problem.units, fit.support
    lengths, powers = (a.at[support].get(mode="clip") for a in (units.lengths, units.powers))
    to_x, y = weighted(1 / lengths, fit.basis.inverse), _y(problem)
    constant = lax.stop_gradient(float(data.intercept) * lax.rsqrt(data.weights.sum())).astype(
        y.dtype
    )
    features = _careful_matmul(_block(problem, support), to_x)
    features = jnp.concatenate([features, jnp.full_like(y[:, :1], constant)], 1)
    ridge = jnp.zeros((len(to_x) + 1,) * 2, y.dtype)
    if data.ridge is not None:
        to_raw = jnp.pad(weighted(1 / powers, to_x), ((0, 0), (0, 1)))
        ridge = matmul(adjoint(to_raw), weighted(data.ridge, to_raw))

    def advance(z: Array, index: None) -> tuple[Array, Array]:
        predictions = matmul(features, z)
        slope, curvature = weighted(data.weights, predictions - y), data.weights
        if data.classes:
            _, slope, curvature = logistic(predictions[:, 0], y[:, 0], data.weights)
            slope = slope[:, None]
        # The Hessian is held constant. Each step then makes one more order of derivative exact.
        hessian = lax.stop_gradient(
            matmul(adjoint(features), weighted(curvature, features)) + ridge
        )
        shift = 4 * float(jnp.finfo(y.dtype).eps) * jnp.abs(hessian).max()
        inverse = solve_positive(hessian, jnp.eye(len(ridge), dtype=y.dtype), shift)
        step = matmul(inverse, matmul(adjoint(features), slope) + matmul(ridge, z))
        moves = jnp.where(data.weights[:, None] > 0, jnp.abs(matmul(features, step)), 0)
        return z - step, lax.stop_gradient(moves).max()

    start = jnp.broadcast_to(fit.coordinates[:, None], (len(ridge), y.shape[1]))
    z, moves = lax.scan(advance, start, length=_NEWTON_STEPS)
    x = matmul(to_x, z[:-1])
    x = jnp.maximum(x, 0) if problem.model.nonnegative else x
    return Coefficients(support, x, z[-1] * constant, data.classes & (moves[-1] > _STILL_MOVING))


def relative_cost(problem: Problem, fitted: Coefficients) -> tuple[Array, Array]:
    """The loss over that of the empty support, and the intercept for centred columns."""
    data, y = problem.data, _y(problem)
    predictions = _careful_matmul(_block(problem, fitted.support), fitted.x)
    if data.classes:
        level, null_cost = fitted.level, problem.model.evidence.null_cost
        cost = logistic(predictions[:, 0] + level[0], y[:, 0], data.weights)[0]
    else:
        shares = (float(data.intercept) * data.weights / data.weights.sum()).astype(y.dtype)
        level = matmul(shares, y - predictions)
        errors = y - predictions - level[None], y - matmul(shares, y)[None]
        cost, null_cost = (weighted(data.weights, squared(e)).sum() for e in errors)
    if data.ridge is not None:
        powers = problem.units.powers.at[fitted.support].get(mode="clip")
        cost += data.ridge * squared(weighted(1 / powers, fitted.x)).sum()
    return cost / jnp.where(null_cost > 0, null_cost, 1), level


def solution(problem: Problem, fitted: Coefficients, status: Array, steps: Array) -> Solution:
    """In the user's units. x has a column for each column of y."""
    units, (cost, level) = problem.units, relative_cost(problem, fitted)
    powers = units.powers.at[fitted.support].get(mode="clip")
    x = jnp.zeros((len(units.powers), fitted.x.shape[1]), fitted.x.dtype)
    x = x.at[fitted.support].set(weighted(problem.y_power / powers, fitted.x), mode="drop")
    intercept = weighted(
        problem.y_power, level - matmul(taken(units.means, fitted.support), fitted.x)
    )
    strongest = argmax(squared(fitted.x).sum(1))
    lost = (fitted.x[strongest] != 0).any() & (x[fitted.support[strongest]] == 0).all()
    in_range = jnp.isfinite(x).all() & ~lost
    status = first_that_holds(
        (~(problem.finite & in_range), Status.NONFINITE_INPUT),
        (fitted.separated, Status.NO_MINIMISER),
        otherwise=status,
    )
    x, intercept, residual = blank_if_bad(status, (x, intercept, jnp.sqrt(lax.stop_gradient(cost))))
    return Solution(
        x, status, steps, residual, intercept=intercept if problem.data.intercept else None
    )


def _block(problem: Problem, support: Array) -> Array:
    A, units = problem.data.A, problem.units
    block = matrices.stored(A).dense_columns(support) * taken(1 / units.powers, support)[
        None
    ].astype(A.dtype)
    block = block - taken(units.means, support)[None] if problem.data.intercept else block
    return jnp.where(problem.finite, block, 0)


def _y(problem: Problem) -> Array:
    y = problem.data.y
    return jnp.where(problem.finite, y * (1 / problem.y_power).astype(y.dtype), 0)


def _careful_matmul(a: Array, b: Array) -> Array:
    """`a @ b` with 8 more bits, for entries of `a` near 1, where columns nearly cancel.

    The leading bits of both factors lie on a coarse grid, so their product is exact.
    """

    def leading(c: Array, unit: Array) -> Array:
        scale = (_GRID / unit).astype(c.dtype)
        return lax.stop_gradient(jnp.round(c * scale) / scale)

    unit = power_of_two(lax.stop_gradient(jnp.abs(b)).max(0, keepdims=True))
    a_high, b_high = (
        leading(a, jnp.full((), 2, unit.dtype)),
        leading(b, 2 * jnp.maximum(unit, 2.0**-100)),
    )
    return matmul(a_high, b_high) + (matmul(a_high, b - b_high) + matmul(a - a_high, b))
