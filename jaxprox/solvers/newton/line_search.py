"""Cuts a Newton step where entries reach a kink of the penalty, such as zero.

If s is a subgradient at z, then prox(z + S s) = z for any steps S at which the prox is continuous.
With long steps, the prox therefore projects a point onto the face of z: it leaves what is on the
face alone, and stops an entry that would cross zero there. The search follows that projection.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry
from jaxprox._jax.reductions import sums
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.penalised import Penalised

_MOST_TRIALS = 40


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


class Found(NamedTuple):
    share: Array
    x: Array
    move: Array
    """From z to x, without the rounding of x."""
    subgradient: Array
    cut: Array


def search(model: Model, line: Line, steps: Array) -> Found:
    """Goes past the first kink as long as what the projection costs is a part of the gain."""
    z, move, eps = line.z, line.move, model.penalty.eps
    size = jnp.maximum(jnp.abs(z), jnp.abs(move))
    steepness = jnp.abs(line.subgradient) + jnp.abs(line.subgradient_move)
    long = _long_steps(model.penalty, steps, size, steepness)
    magnitude = size + jnp.where(line.subgradient_move == 0, 0, long / steps * jnp.abs(move))

    def project(t: Array) -> tuple[Array, Array, Array]:
        """The prox's input and output, and how far it held the point back from the line."""
        on_line = z + t * move
        half = on_line + long * (line.subgradient + t * line.subgradient_move)
        x = model.penalty.prox(half, long)
        rounding = 8 * eps * (jnp.abs(half) + magnitude)
        return half, x, jnp.where(jnp.abs(on_line - x) <= rounding, 0, on_line - x)

    def bisect(state: Carry) -> Carry:
        t, low, high, held_back, count = state
        correction = project(t)[2]
        distance, slope_lost = sums((model.root * correction) ** 2, line.descent * correction)
        cost = 2 * distance + (1 - t) * slope_lost
        gain = t * (line.slope - t * line.curvature / 2)
        good = cost <= jnp.abs(gain) / 2 + (4 * eps) ** 2
        low, high = jnp.where(good, t, low), jnp.where(good, high, t)
        done = (good & (cost >= gain / 64)) | (high - low <= eps**0.75 * high)
        t, count = jnp.where(low == 0, high / 8, (low + high) / 2), jnp.where(done, 0, count - 1)
        return t, low, high, jnp.where(distance > 0, correction, held_back), count

    one = jnp.ones((), z.dtype)
    start = one, 0 * one, one, 0 * z, jnp.int32(_MOST_TRIALS)
    _, share, _, held_back, _ = lax.while_loop(lambda state: state[-1] > 0, bisect, start)
    half, x, correction = project(share)
    x, subgradient, inward = jnp.where(share > 0, x, z), (half - x) / long, held_back / long

    # At the kink the subgradient is on the edge of its set, where rounding would leave the face.
    inward_size, subgradient_size, zeroed = sums(
        (inward / model.root) ** 2,
        jnp.where(inward == 0, 0, subgradient / model.root) ** 2,
        (x == 0) & (z != 0),
    )
    cut = (share < 1) | (zeroed > 0)
    margin = jnp.where(cut & (inward_size > 0), jnp.sqrt(eps * subgradient_size / inward_size), 0)
    taken = jnp.where(share > 0, share * move - correction, 0)
    return Found(share, x, taken, subgradient + margin * inward, cut)


def _long_steps(penalty: Penalised, steps: Array, size: Array, subgradient: Array) -> Array:
    """Steps that move each entry by about `size`, but no shorter than `steps`."""
    curvature = jnp.where(size > 0, subgradient / size, 0)
    # Long steps magnify the rounding of J, which only a face that is flat does not have.
    least = jnp.maximum(penalty.eps ** (0.5 if penalty.curved else 1) / steps, 2 * penalty.eta)
    return penalty.steps(jnp.minimum(jnp.maximum(curvature, least), 1 / steps))
