"""Rounds sizes up to a few values, so that problems of about one size share a compilation."""

import numpy as np
from jax import Array

_COARSE_UP_TO = 2**22
"""The number of entries beyond which doubling a size would cost more than compiling."""


def rounded_up(count: int, least: int, entries: int = 0) -> int:
    """The next power of two. For an array of many `entries`, the next quarter of the way to it."""
    power = max(1 << max(count - 1, 0).bit_length(), least)
    step = power if entries <= _COARSE_UP_TO else max(power // 8, 1)
    return max(count + -count % step, step)


def padded(a: Array, *lengths: int, fill: float = 0) -> Array:
    """A NumPy array, with its first axes lengthened."""
    if a.shape[: len(lengths)] == lengths:
        return a
    out = np.full((*lengths, *a.shape[len(lengths) :]), fill, a.dtype)
    out[tuple(map(slice, a.shape))] = a
    return out  # type: ignore[return-value]
