"""Tells a solve that ended because the objective has no minimiser."""

from collections.abc import Callable

import numpy as np

from jaxprox._arrays import namespace
from jaxprox._jax.phases import Array, each


def recedes(values: Callable[[Array], tuple[Array, Array]], slope: Array, eps: float) -> Array:
    """Whether the loss has fallen along a ray to x, and the objective never rises beyond.

    `values` gives the loss and the penalty at x plus a multiple of the ray. `slope` is that of the
    loss along it, at x.
    """
    xp = namespace(slope)
    (behind, loss, ahead), (_, here, there) = each(values, np.array([-1, 0, 1], slope.dtype))
    rounding = 16 * eps * (abs(loss) + abs(here))
    level = (ahead - loss) + (there - here) <= rounding
    # Near zero, a fall that a rising penalty just balances is lost in the rounding too.
    fell = behind - loss - xp.maximum(there - here, 0) > 64 * rounding
    return level & (slope <= 64 * rounding) & fell
