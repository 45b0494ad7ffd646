"""Cuts a Newton step where entries reach a kink of the penalty, such as zero.

If s is a subgradient at z, then prox(z + S s) = z for any steps S at which the prox is continuous.
With long steps, the prox therefore projects a point onto the face of z: it leaves what is on the
face alone, and stops an entry that would cross zero there. The search follows that projection.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._jax.phases import Array, select
from jaxprox._jax.reductions import sums
from jaxprox.solvers.penalised import Penalised

_MOST_TRIALS = 40
_ROUNDINGS = 8
"""A point within this many roundings of the line is on it."""


class Line(NamedTuple):
    z: Array
    move: Array
    subgradient: Array
    subgradient_move: Array
    descent: Array
    """Minus the objective's gradient at z, on the face."""
    slope: Array
    """How fast the objective falls along the move."""
    curvature: Array
    root: Array


class Found(NamedTuple):
    share: Any
    x: Array
    move: Array
    """From z to x, without the rounding of x."""
    subgradient: Array


class _Bracket(NamedTuple):
    best: Found
    held_back: Array
    """How far the projection last kept the point from the line."""
    trial: Any
    high: Any
    trials_left: Any


def search(penalty: Penalised, line: Line, steps: Array) -> tuple[Found, Array]:
    """Goes past the first kink while what the projection costs is a part of the gain.

    The second result says whether the move was cut.
    """
    z, one = line.z, np.ones((), line.z.dtype)
    size = jnp.maximum(abs(z), abs(line.move))
    long = _long_steps(penalty, steps, size, abs(line.subgradient) + abs(line.subgradient_move))
    size += jnp.where(line.subgradient_move == 0, 0, long / steps * abs(line.move))
    zeros, task = jnp.zeros_like(z), (penalty, line, long, size)
    s = _Bracket(
        Found(0 * one, z, zeros, line.subgradient), zeros, one, one, np.int32(_MOST_TRIALS)
    )
    best, held_back, *_ = lax.while_loop(lambda s: s.trials_left > 0, lambda s: _try(*task, s), s)

    # At the kink the subgradient is on the edge of its set, where rounding would leave the face.
    inward = held_back / long
    inward_size, subgradient_size, zeroed = sums(
        (inward / line.root) ** 2,
        jnp.where(inward == 0, 0, best.subgradient / line.root) ** 2,
        (best.x == 0) & (z != 0),
    )
    cut = (best.share < 1) | (zeroed > 0)
    margin = select(
        cut & (inward_size > 0), (penalty.eps * subgradient_size / inward_size) ** 0.5, 0
    )
    return best._replace(subgradient=best.subgradient + margin * inward), cut


def _try(penalty: Penalised, line: Line, long: Array, size: Array, s: _Bracket) -> _Bracket:
    t, eps = s.trial, penalty.eps
    on_line = line.z + t * line.move
    half = on_line + long * (line.subgradient + t * line.subgradient_move)
    x = penalty.prox(half, long)
    rounding = _ROUNDINGS * eps * (abs(half) + size)
    correction = jnp.where(abs(on_line - x) <= rounding, 0, on_line - x)
    distance, slope_lost = sums((line.root * correction) ** 2, line.descent * correction)
    cost, gain = 2 * distance + (1 - t) * slope_lost, t * (line.slope - t * line.curvature / 2)
    good = cost <= abs(gain) / 2 + (4 * eps) ** 2
    best = select(good, Found(t, x, t * line.move - correction, (half - x) / long), s.best)
    low, high = best.share, select(good, s.high, t)
    # A cost that shows at all means that the kink has been passed.
    done = (good & (cost >= gain / 64)) | (high - low <= eps**0.75 * high)
    return _Bracket(
        best,
        select(distance > 0, correction, s.held_back),
        select(low == 0, high / 8, (low + high) / 2),
        high,
        select(done, np.int32(0), s.trials_left - 1),
    )


def _long_steps(penalty: Penalised, steps: Array, size: Array, subgradient: Array) -> Array:
    """Steps that move each entry by about `size`, but no shorter than `steps`."""
    curvature = jnp.where(size > 0, subgradient / size, 0)
    # Long steps magnify the rounding of J, which only a face that is flat does not have.
    least = jnp.maximum(
        penalty.eps ** (0.5 if penalty.traits.curved else 1) / steps, 2 * penalty.eta
    )
    return penalty.steps(jnp.minimum(jnp.maximum(curvature, least), 1 / steps))
