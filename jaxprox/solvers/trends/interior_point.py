"""Mehrotra's (1992) interior-point method, which Kim et al. (2009) applied to trend filtering.

It minimises x^T H x / 2 + g^T x + sum(max(low z, high z)), where z = L x + offset and H is
diagonal. The multiplier y lies between low and high, and z = rise - fall. Each iteration takes a
Newton step towards

    H x + g + L^T y = 0,    rise (high - y) = mu,    fall (y - low) = mu,

for a mu that falls to zero. It stops by the duality gap, which bounds the error in x.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox.linalg import givens
from jaxprox.solvers.solution import Status, first_that_holds
from jaxprox.solvers.trends.banded import Banded

_MOST_ITERATIONS = 200
_PATIENCE = 20
"""The iterations that may pass with no smaller gap."""
_TO_THE_BOUNDARY = 0.995
_FULL_ACCURACY = 1e-11
_SLACK_FACTOR = 16.0


class Trend(NamedTuple):
    h: Array
    g: Array
    L: Banded
    low: Array
    high: Array


class Result(NamedTuple):
    x: Array
    y: Array
    at_kink: Array
    """Marks the entries of z that are zero at the minimiser."""
    positive: Array
    distance: Array
    """A bound on the error of x, in the norm of H."""
    residual: Array
    """That over the size that `tol` refers to."""
    status: Array
    steps: Array


class _Point(NamedTuple):
    x: Array
    y: Array
    rise: Array
    fall: Array
    above: Array
    """high - y, which can be far below the rounding of y."""
    below: Array


def solve(trend: Trend, tol: Array, eps: float, max_steps: Array) -> Result:
    """`eps` is the precision in which x is wanted.

    It goes on past `tol`. That takes few steps, and shows which entries of z are zero.
    """
    level = _ratio(-trend.g.sum(), trend.h.sum())  # A baseline would cost digits.
    L = trend.L._replace(offset=trend.L.transform(jnp.full_like(trend.g, level)))
    h, g = trend.h, trend.g + level * trend.h
    data, aim = _ratio(-g, h), jnp.minimum(tol, max(eps / 16, _FULL_ACCURACY))
    used, low, high = _finite_slopes(trend)

    def advance(state: tuple[_Point, Result, Array]) -> tuple[_Point, Result, Array]:
        p, best, idle = state
        z, gradient = L.transform(p.x), h * p.x + g + L.adjoint(jnp.where(used, p.y, 0))
        move = _newton(h, L, used, p, z, gradient)
        share = jnp.minimum(_TO_THE_BOUNDARY * _longest(p, move), 1)
        new = _settled(optax.tree.add_scale(p, share, move), low, high)

        # The gap is taken at the sum of the point and the move, which is never rounded.
        dy = jnp.clip(move.y, -p.below, p.above)
        z, gradient = z + L.times(move.x), gradient + h * move.x + L.adjoint(dy)
        gap = jnp.where(used, jnp.maximum((p.above - dy) * z, -(p.below + dy) * z), 0).sum()
        distance = jnp.sqrt(2 * gap + (gradient**2 / jnp.where(h > 0, h, _least(h))).sum())
        x, y = p.x + move.x, jnp.where(used, p.y + dy, 0)
        length, change = (jnp.sqrt((h * v**2).sum()) for v in (x + level, x - data))
        size = jnp.maximum(jnp.clip(length, change / 64, change), _FULL_ACCURACY**0.5 * length)
        residual = jnp.where(distance == 0, 0, distance / size)

        # At a kink z vanishes. Elsewhere the distance from y to a slope does.
        at_kink = used & (new.rise / p.rise < new.above / p.above)
        at_kink &= new.fall / p.fall < new.below / p.below
        found = Result(x + level, y, at_kink, z > 0, distance, residual, best.status, best.steps)
        better = distance < best.distance
        best, idle = optax.tree.where(better, found, best), jnp.where(better, 0, idle + 1)
        return new, best._replace(steps=best.steps + 1), idle

    def close(found: Result) -> Array:
        return found.residual <= jnp.maximum(tol, 16 * _FULL_ACCURACY)

    def running(state: tuple[_Point, Result, Array]) -> Array:
        _, best, idle = state
        hopeful = (idle < jnp.where(close(best), 2, _PATIENCE)) & (best.residual > aim)
        return hopeful & (best.steps < jnp.minimum(max_steps, _MOST_ITERATIONS))

    inf, none = jnp.full((), jnp.inf, h.dtype), jnp.int32(0)
    blank = Result(data + level, 0 * low, used & False, used, inf, inf, none, none)
    first = _start(L.transform(data), data, used, low, high)
    out = lax.while_loop(running, advance, (first, blank, none))[1]
    cut = jnp.where(out.positive, high < trend.high, low > trend.low)
    status = first_that_holds(
        (
            close(out) & (cut & used & ~out.at_kink & _at_a_slope(out.y, low, high)).any(),
            Status.DIVERGED,
        ),
        (close(out), Status.CONVERGED),
        (out.steps >= max_steps, Status.STEP_LIMIT),
        otherwise=Status.STALLED,
    )
    return out._replace(status=status)


def _at_a_slope(y: Array, low: Array, high: Array) -> Array:
    return (y > _TO_THE_BOUNDARY * high) & (high > 0) | (y < _TO_THE_BOUNDARY * low) & (low < 0)


def _least(h: Array) -> Array:
    """What stands in for the curvature of an entry that has no measurement."""
    least = jnp.where(h > 0, h, jnp.inf).min()
    return jnp.where(least < jnp.inf, least, 1)


def damped(h: Array) -> Array:
    """Between measurements the minimiser may not be unique, and rounding must not move it."""
    return jnp.where(h > 0, h, 1e-8 * _least(h))


def _finite_slopes(trend: Trend) -> tuple[Array, Array, Array]:
    """The rows that act, and their slopes, cut off at a size that no multiplier can reach.

    A multiplier is at most the forces on x, summed once for each order of the differences. With no
    offset, x = 0 costs no penalty, so the loss's forces are the only ones.
    """
    h, g, L, low, high = trend
    used = (low < high) & (L.lengths > 0)
    lengths, offsets = jnp.where(used, L.lengths, jnp.inf), jnp.where(used, L.offset, 0)
    finite = jnp.abs(jnp.nan_to_num(jnp.stack([low, high]), posinf=0, neginf=0)).max(0)
    forces = h.sum() * (jnp.abs(_ratio(g, h)).max() + jnp.abs(offsets / lengths).max())
    forces += (offsets != 0).any().astype(h.dtype) * (finite * L.lengths).sum()
    most = _SLACK_FACTOR * float(len(h)) ** (len(L.band) - 2) * jnp.where(forces > 0, forces, 1)
    most /= lengths.min(1, keepdims=True)
    return used, *(jnp.where(used, jnp.clip(s, -most, most), e) for s, e in [(low, -1), (high, 1)])


def _start(z: Array, x: Array, used: Array, low: Array, high: Array) -> _Point:
    half = (high - low) / 2
    mu = _mean(half * jnp.abs(z), used)
    extra, z = jnp.where(used, jnp.where(mu > 0, mu, 1e-30) / half, 1), jnp.where(used, z, 0)
    rise, fall = jnp.maximum(z, 0) + extra, jnp.maximum(-z, 0) + extra
    return _Point(x, (low + high) / 2, rise, fall, half, half)


def _newton(h: Array, L: Banded, used: Array, p: _Point, z: Array, gradient: Array) -> _Point:
    """A step towards mu = 0 shows how far mu can fall, and corrects the step that is taken."""
    stiffness = jnp.where(used, 1 / (p.rise / p.above + p.fall / p.below), 0)
    factor = givens.factorise(L.band, damped(h), stiffness)

    def mu(p: _Point) -> Array:
        return _mean(p.rise * p.above + p.fall * p.below, used) / 2

    def towards(aims: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Point]:
        x, y = givens.solve(factor, -gradient, aims[0] / p.above - aims[1] / p.below - z)
        rise = jnp.where(used, (aims[0] + p.rise * y) / p.above - p.rise, 0)
        fall = jnp.where(used, (aims[1] - p.fall * y) / p.below - p.fall, 0)
        move = _Point(x, y, rise, fall, -y, y)
        reached = mu(optax.tree.add_scale(p, jnp.minimum(_longest(p, move), 1), move))
        aim = mu(p) * _ratio(reached, mu(p)) ** 3
        return (aim + rise * y, aim - fall * y), move

    moves = lax.scan(towards, (0 * z, 0 * z), length=2)[1]
    return _Point(*(both[1] for both in moves))


def _longest(p: _Point, move: _Point) -> Array:
    """The share of the move at which the first of the positive numbers would vanish."""
    return 1 / jnp.stack([-d / v for v, d in zip(p[2:], move[2:], strict=True)]).max(initial=0)


def _settled(p: _Point, low: Array, high: Array) -> _Point:
    """Makes y and its distances to the bounds agree, by whichever has the most digits."""
    top, bottom = p.above < high / 2, p.below < -low / 2
    y = jnp.where(top, high - p.above, jnp.where(bottom, low + p.below, p.y))
    return p._replace(
        y=y, above=jnp.where(top, p.above, high - y), below=jnp.where(bottom, p.below, y - low)
    )


def _mean(terms: Array, used: Array) -> Array:
    return jnp.where(used, terms, 0).sum() / jnp.maximum(used.sum(dtype=terms.dtype), 1)


def _ratio(top: Array, bottom: Array) -> Array:
    return jnp.where(bottom > 0, top / bottom, 0)
