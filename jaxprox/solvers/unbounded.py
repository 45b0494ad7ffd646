"""Tells a solve that ended because the objective has no minimiser."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._arrays import namespace
from jaxprox._coordinates import Coordinates
from jaxprox._jax.phases import Array
from jaxprox.losses.interface import Objective


def recedes(
    objective: Objective, c: Coordinates, x: Array, ray: Array, penalty: Callable[[Array], Array]
) -> Array:
    """Whether the loss has fallen along `ray` to x, and the objective never rises beyond.

    `penalty` gives the value at x plus a multiple of the ray.
    """
    xp, eps = namespace(x), float(jnp.finfo(x.dtype).eps)

    def values(t: Array) -> tuple[Array, Array]:
        return objective.value(c.tree(x + t * ray)), penalty(t)

    times = xp.asarray([-1, 0, 1], x.dtype)
    (behind, loss, ahead), (_, here, there) = (
        np.transpose(list(map(values, times))) if xp is np else lax.map(values, times)
    )
    rounding = 16 * eps * (abs(loss) + abs(here))
    level = (ahead - loss) + (there - here) <= rounding
    falling = (ray * c.wrap(objective.gradient)(x)).sum() <= 64 * rounding
    # Near zero, a fall that a rising penalty just balances is lost in the rounding too.
    return level & falling & (behind - loss - xp.maximum(there - here, 0) > 64 * rounding)
