"""Moves along the way to a model's minimiser, for a loss that is not quadratic."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxprox._arrays import Carry, matmul
from jaxprox._jax.phases import Array, select, while_loop
from jaxprox.linalg.classes import Chances
from jaxprox.solvers.coordinate.inner import Laid, Quadratic
from jaxprox.solvers.coordinate.model import EPS
from jaxprox.solvers.coordinate.problem import Fitted, Problem, Set
from jaxprox.solvers.unbounded import recedes as _recedes

_MOST_TRIALS, _SHORTER = 24, 1 / 3
_LEAST_CAUTION, _RETURNING_CAUTION = 1e-4, 1e-3
_LOOSE = 1e-2
_DRIFT = 1 / 8
"""A Gram matrix serves until the curvature of some row has changed by this share."""


class Descent(NamedTuple):
    x: Array
    fitted: Fitted
    share: Array
    """How much of the way it went."""
    fell: Array
    """Whether the objective fell by more than its rounding."""
    foreseen: Array
    """Whether it fell by about what the model said."""


def descend(
    problem: Problem, on: Set, model: Quadratic, laid: Laid, start: Carry, end: Array, value: Array
) -> Descent:
    """`start` is x, its fit and its gradient. `value` is that of the penalty at the `end`."""
    xp, (x, fitted, gradient), count = problem.xp, start, len(end)
    before, move = laid.value(x), end - x
    curvature = matmul(move, matmul(model.gram[:count, :count], move))
    expected = select(
        before < np.inf, before - value - matmul(gradient, move) - curvature / 2, 0 * value
    )
    noise = (
        16
        * EPS
        * (fitted.residual[0] ** 2 + abs(fitted.value[0]) + abs(value) + abs(gradient * x).sum())
    )

    def attempt(state: Carry) -> Carry:
        t, _, _, _, trials = state
        t = select(trials == 0, t, select(trials < _MOST_TRIALS, t * _SHORTER, 0 * t))
        point = select(trials == 0, end, x + t * move)
        there = problem.at(on, point[None], fitted.rows.intercept)
        after = value if xp is np and trials == 0 else laid.value(point)
        fall = fitted.value[0] - there.value[0] + select(before < np.inf, before - after, before)
        return t, point, there, xp.where(xp.isfinite(there.value[0]), fall, -np.inf), trials + 1

    def fails(state: Carry) -> Array:
        t, _, _, fall, trials = state
        return (trials == 0) | ((t > 0) & ~(fall >= t * expected.clip(0) / 8 - noise))

    first = np.float64(1), x, fitted, np.float64(0), np.int32(0)
    t, point, there, fall, _ = while_loop(fails, attempt, first)
    return Descent(point, there, t, fall > noise, abs(fall - expected) <= expected / 4 + noise)


def next_caution(caution: Array, step: Descent) -> Array:
    """How far the model of a loss with kinks leans towards one that lies above it.

    A line search alone would zigzag between kinks. This is the damping of Levenberg and Marquardt.
    """
    less = select(caution > _LEAST_CAUTION, caution / select(step.foreseen, 16.0, 4.0), 0 * caution)
    more = (caution * select(step.share < _SHORTER, 4.0, 1.0)).clip(
        _RETURNING_CAUTION * _LEAST_CAUTION, 1
    )
    return select(step.share == 1, less, more)


def has_drifted(problem: Problem, old: Any, new: Any, tol: Array) -> Array:
    """A few rows may decide a flat direction, but a loose `tol` needs only the rows as a whole.

    Not so with kinks, where a row that has crossed one is wrong by all of its curvature.
    """
    old, new = (c.diagonal() if isinstance(c, Chances) else c for c in (old, new))
    room = _DRIFT * old - abs(new - old)
    return ~select(
        (tol >= _LOOSE) & (not problem.formulas.has_kinks), room.sum() >= 0, room.min() >= 0
    )


def recedes(problem: Problem, on: Set, laid: Laid, x: Array, gradient: Array, last: Array) -> Array:
    """The rays tried are x, which separates the classes if all can be, and the last long move."""
    xp = problem.xp

    def along(ray: Array) -> Array:
        def values(t: Array) -> tuple[Array, Array]:
            point = (x + t * ray)[None]
            loss = problem.at(on, point).value[0]
            return loss, laid.value(point[0])

        return _recedes(values, matmul(ray, gradient), problem.precision)

    outwards = xp.sign(matmul(x, last))  # Rounding can move x either way.
    rays = xp.stack([x, last * outwards * (matmul(x, x) / matmul(last, last)) ** 0.5])
    return (np.array(list(map(along, rays))) if xp is np else jax.lax.map(along, rays)).any()
