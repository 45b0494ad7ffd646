"""Mehrotra's (1992) interior-point method, which Kim et al. (2009) applied to trend filtering.

It minimises x^T H x / 2 + g^T x + sum(max(low z, high z)), where z = L x + offset and H is
diagonal. The multiplier y lies between low and high, and z = rise - fall. Each iteration takes a
Newton step towards

    H x + g + L^T y = 0,    rise (high - y) = mu,    fall (y - low) = mu,

for a mu that falls to zero. It stops by the duality gap, which bounds the error in x.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax import platforms
from jaxprox.linalg import givens, halving
from jaxprox.solvers.methods.interior_point.signals import Banded
from jaxprox.solvers.solution import Status, first_that_holds

_MOST_ITERATIONS = 200
_PATIENCE = 20
"""The iterations that may pass with no smaller gap."""
_TO_THE_BOUNDARY = 0.995
_FULL_ACCURACY = 1e-11
_CLEAR_RATIO, _MOST_SPARE = 50, 12
"""An entry that is both at a kink and at a slope never becomes clear."""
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


class _State(NamedTuple):
    point: _Point
    best: Result
    idle: Array
    """The iterations since the gap last fell."""
    spare: Array
    """Those since it became small enough."""
    is_clear: Array
    """Whether the last step left no doubt about any entry of `at_kink`."""


def solve(trend: Trend, tol: Array, eps: float, max_steps: Array) -> Result:
    """`eps` is the precision in which x is wanted.

    It goes on past `tol`, until it is clear which entries of z are zero. Derivatives rest on that.
    """
    used, low, high = _finite_slopes(trend)
    level = _ratio(-trend.g.sum(), trend.h.sum())  # A baseline would cost digits.
    L = trend.L._replace(offset=trend.L.transform(jnp.full_like(trend.g, level)))
    centred = trend._replace(g=trend.g + level * trend.h, L=L)
    h, data = trend.h, _ratio(-centred.g, trend.h)
    aim, enough = (
        jnp.minimum(tol, max(eps / 16, _FULL_ACCURACY)),
        jnp.maximum(tol, 16 * _FULL_ACCURACY),
    )

    def advance(s: _State) -> _State:
        p = s.point
        z, gradient = L.transform(p.x), h * p.x + centred.g + L.adjoint(jnp.where(used, p.y, 0))
        move = _newton(h, L, used, p, z, gradient)
        share = jnp.minimum(_TO_THE_BOUNDARY * _longest(p, move), 1)
        new = _settled(optax.tree.add_scale(p, share, move), low, high)
        x, distance = p.x + move.x, _distance(centred, used, p, move, z, gradient)
        length, change = (jnp.sqrt((h * v**2).sum()) for v in (x + level, x - data))
        size = jnp.maximum(jnp.clip(length, change / 64, change), _FULL_ACCURACY**0.5 * length)
        residual, better = jnp.where(distance == 0, 0, distance / size), distance < s.best.distance
        found = s.best._replace(x=x + level, distance=distance, residual=residual)
        at_kink, is_clear = _face(p, new, used)
        face = {"y": jnp.where(used, new.y, 0), "at_kink": at_kink, "positive": new.rise > new.fall}
        best = optax.tree.where(better, found, s.best)._replace(steps=s.best.steps + 1)
        best = optax.tree.where(jnp.isfinite(new.y).all(), best._replace(**face), best)
        idle = jnp.where(better, 0, s.idle + 1)
        done = (best.residual <= aim) | ((best.residual <= enough) & (idle >= 2)) | (s.spare > 0)
        return _State(new, best, idle, s.spare + done.astype(jnp.int32), is_clear)

    def running(s: _State) -> Array:
        finished = (s.spare > jnp.where(s.is_clear, 0, _MOST_SPARE)) | (s.idle >= _PATIENCE)
        return ~finished & (s.best.steps < jnp.minimum(max_steps, _MOST_ITERATIONS))

    inf, none = jnp.full((), jnp.inf, h.dtype), jnp.int32(0)
    blank = Result(data + level, 0 * low, used & False, used, inf, inf, none, none)
    first = _State(_start(L.transform(data), data, used, low, high), blank, none, none, none > 0)
    out = lax.while_loop(running, advance, first).best
    # A multiplier that a constraint has driven to where its slope was cut off finds no feasible x.
    beyond = (high < trend.high) & (out.y > _TO_THE_BOUNDARY * high)
    beyond |= (low > trend.low) & (out.y < _TO_THE_BOUNDARY * low)
    status = first_that_holds(
        ((out.residual <= enough) & (beyond & used).any(), Status.DIVERGED),
        (out.residual <= enough, Status.CONVERGED),
        (out.steps >= max_steps, Status.STEP_LIMIT),
        otherwise=Status.STALLED,
    )
    return out._replace(status=status)


def _distance(
    trend: Trend, used: Array, p: _Point, move: _Point, z: Array, gradient: Array
) -> Array:
    """The root of twice the gap, at the sum of the point and the move, which is never rounded."""
    h, L, dy = trend.h, trend.L, jnp.clip(move.y, -p.below, p.above)
    z, gradient = z + L.times(move.x), gradient + h * move.x + L.adjoint(dy)
    gap = jnp.where(used, jnp.maximum((p.above - dy) * z, -(p.below + dy) * z), 0).sum()
    return jnp.sqrt(2 * gap + (gradient**2 / jnp.where(h > 0, h, _least(h))).sum())


def _face(old: _Point, new: _Point, used: Array) -> tuple[Array, Array]:
    """After Tapia: at a kink z follows mu, and elsewhere y's distance from a slope does.

    Only the size of a change counts, since rounding can make mu rise in the last steps.
    """
    changes = jnp.abs(jnp.log(jnp.stack(new[2:]) / jnp.stack(old[2:])))
    lead = changes[:2] - changes[2:]
    clear = jnp.abs(lead) > math.log(_CLEAR_RATIO)
    return used & (lead > 0).all(0), (clear.all(0) | ~used).all()


def _least(h: Array) -> Array:
    """What stands in for the curvature of an entry that has no measurement."""
    least = jnp.where(h > 0, h, jnp.inf).min()
    return jnp.where(least < jnp.inf, least, 1)


def solver(L: Banded, h: Array, stiffness: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """For the system of `linalg/givens.py`. A CPU goes along the signal, which takes least work."""
    kind: Any = givens if platforms.on_cpu() else halving
    # Between measurements the minimiser may not be unique, and rounding must not move it.
    damped = jnp.where(h > 0, h, 1e-8 * _least(h))
    return functools.partial(kind.solve, kind.factorise(L.band, damped, stiffness))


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
    low, high = jnp.clip(low, -most, most), jnp.clip(high, -most, most)
    return used, jnp.where(used, low, -1), jnp.where(used, high, 1)


def _start(z: Array, x: Array, used: Array, low: Array, high: Array) -> _Point:
    half = (high - low) / 2
    mu = _mean(half * jnp.abs(z), used)
    extra, z = jnp.where(used, jnp.where(mu > 0, mu, 1e-30) / half, 1), jnp.where(used, z, 0)
    rise, fall = jnp.maximum(z, 0) + extra, jnp.maximum(-z, 0) + extra
    return _Point(x, (low + high) / 2, rise, fall, half, half)


def _newton(h: Array, L: Banded, used: Array, p: _Point, z: Array, gradient: Array) -> _Point:
    """A step towards mu = 0 shows how far mu can fall, and corrects the step that is taken."""
    stiffness = jnp.where(used, 1 / (p.rise / p.above + p.fall / p.below), 0)
    solve = solver(L, h, stiffness)

    def mu(p: _Point) -> Array:
        return _mean(p.rise * p.above + p.fall * p.below, used) / 2

    def towards(aims: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], _Point]:
        x, y = solve(-gradient, aims[0] / p.above - aims[1] / p.below - z)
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
