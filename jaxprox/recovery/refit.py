"""The final fit of a support, from the user's own numbers. Derivatives flow through it alone."""

from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxprox._arrays import (
    FALSE,
    adjoint,
    argmax,
    matmul,
    namespace,
    peak,
    placed,
    power_of_two,
    squared,
    taken,
    weighted,
)
from jaxprox._jax.phases import detached
from jaxprox.losses.formulas import Formulas
from jaxprox.recovery import newton
from jaxprox.recovery.models import Fit
from jaxprox.recovery.problem import Problem
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds

_NEWTON_STEPS, _NEWTON_STEPS_WITHOUT_DERIVATIVES = 4, 2
_STILL_MOVING = 0.02
"""Where classes are separated, each Newton step adds about 1 to some row's margin."""
_GRID = 2.0**8
_MOST_DOUBT = 0.1


class Coefficients(NamedTuple):
    """A fit in which each column and y are divided by their powers of two."""

    support: Array
    block: Array
    """Its columns, centred if there is an intercept."""
    x: Array
    level: Array
    """The intercept for centred columns, if it was a feature."""
    separated: Array
    doubt: Array
    """How far rounding may have moved each row of x."""


def refitted(problem: Problem, fit: Fit) -> Coefficients:
    """Newton steps, in the basis that the search found to be about orthonormal."""
    xp, data, units, support = problem.model.xp, problem.data, problem.units, fit.support
    to_x, dtype = weighted(1 / taken(units.lengths, support, 1), fit.basis.inverse), data.y.dtype
    formulas = _formulas(problem)
    is_feature = data.intercept and not formulas.quadratic
    constant = detached(float(is_feature) * data.weights.sum() ** -0.5).astype(dtype)
    block = block_of(problem, support)
    features = _careful_matmul(block, to_x)
    features, ridge = xp.concatenate([features, xp.full((len(features), 1), constant)], 1), None
    if data.ridge is not None:
        to_raw = weighted(1 / taken(units.powers, support, 1), to_x)
        ridge = weighted(data.ridge, newton.ridge_matrix(to_raw))
    regression = newton.Regression(formulas, features, data.weights, ridge)

    def advance(z: Array, _: None = None) -> tuple[Array, Array]:
        step = regression.step(z, newton.least_caution(z)).step
        return z + step, detached(step)

    z = weighted(fit.coordinates, xp.ones((len(fit.coordinates), *data.y.shape[1:]), dtype))
    if xp is np:
        for _ in range(_NEWTON_STEPS_WITHOUT_DERIVATIVES if formulas.quadratic else _NEWTON_STEPS):
            z, last = advance(z)
    else:
        z, steps = lax.scan(advance, z, length=_NEWTON_STEPS)
        last = steps[-1]
    separated = FALSE
    if formulas.is_likelihood:
        separated = ((data.weights > 0) & (abs(matmul(features, last)) > _STILL_MOVING)).any()
    z = z.reshape(len(z), -1)
    x = matmul(to_x, z[:-1])
    x = xp.maximum(x, 0) if problem.model.nonnegative else x
    doubt = _doubt(problem, fit) if formulas.quadratic else xp.zeros(len(x), data.weights.dtype)
    return Coefficients(support, block, x, z[-1] * constant, separated, doubt)


def _doubt(problem: Problem, fit: Fit) -> Array:
    """The data's rounding acts through the gradient, and hides a column that explains less."""
    model, inverse, xp = problem.model, fit.basis.inverse, problem.model.xp
    rounding, rows = taken(model.columns.rounding, fit.support), model.evidence.n_rows
    of_residual = model.y_rounding**2 + squared(weighted(rounding, fit.x)).sum()
    of_gradient = squared(matmul(inverse, adjoint(weighted(rounding, inverse)))).sum(1) * fit.cost
    variances = fit.basis.variances * of_residual + of_gradient / xp.maximum(rows, 1)
    doubt = (variances * problem.null_cost) ** 0.5 / taken(problem.units.lengths, fit.support, 1)
    return detached(doubt)


def relative_cost(problem: Problem, fitted: Coefficients) -> tuple[Array, Array]:
    """The loss over that of the empty support, and the intercept for centred columns."""
    xp, data, level = problem.model.xp, problem.data, fitted.level
    predictions = _careful_matmul(fitted.block, fitted.x)
    formulas = _formulas(problem)
    rows = formulas.fit((predictions + level[None]).reshape(data.y.shape))
    cost = 2 * (rows.value + formulas.outliers())
    level = level if rows.intercept is None else rows.intercept.reshape(-1)
    if data.ridge is not None:
        powers = taken(problem.units.powers, fitted.support, 1)
        cost += data.ridge * squared(weighted(1 / powers, fitted.x)).sum()
    return cost / xp.where(problem.null_cost > 0, problem.null_cost, 1), level


def solution(problem: Problem, fitted: Coefficients, status: Array, steps: Array) -> Solution:
    """In the user's units and shapes."""
    xp, units, (cost, level) = problem.model.xp, problem.units, relative_cost(problem, fitted)
    support, shape = fitted.support, problem.data.y.shape[1:]
    raw = weighted(problem.y_power / taken(units.powers, support, 1), fitted.x)
    intercept = weighted(problem.y_power, level - matmul(taken(units.means, support), fitted.x))
    strongest = argmax(squared(fitted.x).sum(1))
    underflows = (fitted.x[strongest] != 0).any() & (raw[strongest] == 0).all()
    status = first_that_holds(
        (~problem.finite | ~xp.isfinite(raw).all() | underflows, Status.NONFINITE_INPUT),
        (fitted.separated, Status.NO_MINIMISER),
        (_has_lost_its_digits(problem, fitted), Status.STALLED),
        otherwise=status,
    )
    x = placed(raw, support, len(units.powers)).reshape(-1, *shape)
    x, intercept, residual = blank_if_bad(status, (x, intercept, detached(cost) ** 0.5))
    b = intercept.reshape(shape) if problem.data.intercept else None
    return Solution(x, status, steps, residual, intercept=b)


def _has_lost_its_digits(problem: Problem, fitted: Coefficients) -> Array:
    """In the user's units, where the columns of the least size have the largest coefficients."""
    powers = taken(problem.units.powers, fitted.support, np.inf)
    scales = problem.model.xp.where(powers < np.inf, powers.min() / powers, 0)
    return peak(scales * fitted.doubt) > _MOST_DOUBT * peak(weighted(scales, fitted.x))


def _formulas(problem: Problem) -> Formulas:
    """Least squares finds its own intercept, at no cost in digits. Others have it as a feature."""
    data = problem.data
    return data.formulas(data.y, data.weights, data.intercept and problem.model.exact)


def block_of(problem: Problem, support: Array) -> Array:
    A, units = problem.data.A, problem.units
    block = A.dense_columns(support) * taken(1 / units.powers, support)[None].astype(A.dtype)
    block = block - taken(units.means, support)[None] if problem.data.intercept else block
    return problem.model.xp.where(problem.finite, block, 0)


def _careful_matmul(a: Array, b: Array) -> Array:
    """`a @ b` with 8 more bits, for entries of `a` near 1, where columns nearly cancel.

    The leading bits of both factors lie on a coarse grid, so their product is exact.
    """
    xp = namespace(a, b)

    def leading(c: Array, unit: Array) -> Array:
        scale = (_GRID / unit).astype(c.dtype)
        return detached(xp.round(c * scale) / scale)

    unit = power_of_two(detached(abs(b)).max(0, keepdims=True))
    a_high = leading(a, xp.full((), 2, unit.dtype))
    b_high = leading(b, 2 * xp.maximum(unit, 2.0**-100))
    return matmul(a_high, b_high) + (matmul(a_high, b - b_high) + matmul(a - a_high, b))
