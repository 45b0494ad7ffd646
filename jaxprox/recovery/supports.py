"""A support is a vector of slots, each of which holds the index of a column or is empty."""

import numpy as np

from jaxprox._arrays import namespace
from jaxprox._jax.phases import Array
from jaxprox.linalg.padding import padded

EMPTY = 2**31 - 1
"""It is out of range for any matrix, padded or not."""


def size_of(support: Array) -> Array:
    return (support != EMPTY).sum(dtype=np.int32)


def first(count: Array, support: Array) -> Array:
    """Empties all but so many slots."""
    xp = namespace(support)
    return xp.where(xp.arange(len(support), dtype=np.int32) < count, support, EMPTY)


def packed(support: Array) -> Array:
    """The host, where a shape costs nothing, drops the empty slots. One is always left."""
    if not isinstance(support, np.ndarray):
        return support
    filled = support[support != EMPTY]
    return filled if len(filled) else support[:1]


def unpacked(support: Array, n_slots: int) -> Array:
    return padded(support, n_slots, fill=EMPTY)
