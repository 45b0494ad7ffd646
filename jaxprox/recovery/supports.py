"""A support is a vector of slots, each of which holds the index of a column or is empty.

On the host, where a shape costs nothing, a fit has only the slots that it needs.
"""

import numpy as np
from jax import Array

from jaxprox._arrays import namespace

EMPTY = 2**31 - 1
"""It is out of range for any matrix, padded or not."""


def size_of(support: Array) -> Array:
    return (support != EMPTY).sum(dtype=np.int32)


def first(count: Array, support: Array) -> Array:
    """Empties all but so many slots."""
    xp = namespace(support)
    return xp.where(xp.arange(len(support), dtype=np.int32) < count, support, EMPTY)
