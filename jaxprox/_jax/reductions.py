"""Several sums in one kernel.

On a CPU, every JAX splits a plain sum into three kernels, and each takes about 10 ms to compile. A
reduction of several operands stays one. It adds its terms in turn, so long vectors get plain sums.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import namespace

_LONGEST_FUSED = 2048


def sums(*terms: Array) -> list[Array]:
    """The sum of each array. They have one shape, and booleans are counted."""
    if isinstance(terms[0], np.ndarray):
        return [np.int32(np.count_nonzero(a)) if a.dtype == bool else a.sum() for a in terms]
    arrays = [a.astype(jnp.int32) if a.dtype == bool else a for a in terms]
    if not _fuses(arrays[0]):
        return [a.sum(dtype=a.dtype) for a in arrays]
    return _fused(operator.add, arrays)


def maxima(*magnitudes: Array) -> list[Array]:
    if not _fuses(magnitudes[0]):
        return [a.max(initial=0) for a in magnitudes]
    return _fused(lax.max, list(magnitudes))


def _fuses(a: Array) -> bool:
    return isinstance(a, Array) and a.size <= _LONGEST_FUSED


def _fused(combine: Callable[[Array, Array], Array], arrays: list[Array]) -> list[Array]:
    padded = arrays if len(arrays) > 1 else arrays * 2
    zeros = [np.zeros((), a.dtype) for a in padded]
    out = lax.reduce(padded, zeros, lambda p, q: list(map(combine, p, q)), range(arrays[0].ndim))
    return list(out[: len(arrays)])


def norms(*arrays: Array) -> list[Array]:
    """The Euclidean norm of each array, at any scale. They have one shape."""
    xp, magnitudes = namespace(*arrays), list(map(abs, arrays))
    units = [xp.maximum(peak, xp.finfo(peak.dtype).tiny) for peak in maxima(*magnitudes)]
    squares = sums(*((m / unit) ** 2 for m, unit in zip(magnitudes, units, strict=True)))
    return [unit * xp.sqrt(total) for unit, total in zip(units, squares, strict=True)]


def length_of(tree: Any) -> Array:
    """The Euclidean norm of a pytree."""
    lengths = [norms(a)[0] for a in jax.tree.leaves(tree)]
    return functools.reduce(namespace(*lengths).hypot, lengths)
