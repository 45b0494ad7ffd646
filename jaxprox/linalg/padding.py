"""Rounds sizes up to a few values, so that problems of about one size share a compilation."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxprox._arrays import hosted

_ALIGNMENT = 64
_COARSE_UP_TO = 2**22
"""The number of entries beyond which doubling a size would cost more than compiling."""


def rounded_up(count: int, least: int, entries: int = 0, most: int = _COARSE_UP_TO) -> int:
    """The next power of two. Beyond the `most` entries, the next quarter of the way to it."""
    power = max(1 << max(count - 1, 0).bit_length(), least)
    step = power if entries <= most else max(power // 8, 1)
    return max(count + -count % step, step)


def padded(a: Array, *lengths: int, fill: float = 0) -> Array:
    """A NumPy array, with its first axes lengthened."""
    if a.shape[: len(lengths)] == lengths:
        return a
    shape = *lengths, *a.shape[len(lengths) :]
    out = np.empty(shape, a.dtype) if a.ndim == 1 else aligned(shape, a.dtype)
    out.fill(fill)
    out[tuple(map(slice, a.shape))] = a
    return hosted(out)


def aligned(shape: tuple[int, ...], dtype: Any, zeroed: bool = False) -> Any:
    """A NumPy array that JAX can use where it is. It would copy any other."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    return (
        memory[-memory.__array_interface__["data"][0] % _ALIGNMENT :][:size]
        .view(dtype)
        .reshape(shape)
    )
