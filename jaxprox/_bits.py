"""Floats as ordered integers, so that a search on their bits ends exactly, at any scale."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_DIGITS, _BIAS, _INFINITY = 52, 1023, 2047 << 52
"""Those of float64."""
_STEPS = [2**k for k in reversed(range(10))]


def float_bits(m: Array) -> Array:
    """Integers that are ordered as the nonnegative floats `m` are."""
    return _reread(m, jnp.dtype(f"int{8 * m.dtype.itemsize}"), _encoded)


def from_bits(bits: Array, dtype: DTypeLike) -> Array:
    return _reread(bits, dtype, _decoded)


def _reread(a: Any, dtype: DTypeLike, by_arithmetic: Callable[[Array], Array]) -> Any:
    """A TPU holds a 64-bit number as two halves, and may be unable to read it as another type."""
    if isinstance(a, np.ndarray | np.generic):
        return a.view(dtype)
    cast = functools.partial(lax.bitcast_convert_type, new_dtype=dtype)
    if a.dtype.itemsize < 8:
        return cast(a)
    return lax.platform_dependent(lax.stop_gradient(a), cpu=cast, default=by_arithmetic)


@jax.jit
def _encoded(x: Array) -> Array:
    m, exponent = jnp.abs(x), jnp.full(x.shape, _BIAS, jnp.int64)
    for step in _STEPS:
        down, up = m >= 2.0**step, m < 2.0 ** (1 - step)
        m = jnp.where(down, m * 2.0**-step, jnp.where(up, m * 2.0**step, m))
        exponent = jnp.where(down, exponent + step, jnp.where(up, exponent - step, exponent))
    bits = (exponent << _DIGITS) + ((m - 1) * 2.0**_DIGITS).astype(jnp.int64)
    bits = jnp.where(m < jnp.inf, bits, _INFINITY + jnp.isnan(x).astype(jnp.int64))
    bits = jnp.where(x == 0, 0, bits)
    return jnp.where(x < 0, bits + jnp.iinfo(jnp.int64).min, bits)


@jax.jit
def _decoded(bits: Array) -> Array:
    size = bits & jnp.iinfo(jnp.int64).max
    exponent = (size >> _DIGITS) - _BIAS
    m = 1 + (size & (2**_DIGITS - 1)).astype(jnp.float64) * 2.0**-_DIGITS
    for step in _STEPS:
        m *= jnp.where(jnp.abs(exponent) & step, jnp.where(exponent < 0, 2.0**-step, 2.0**step), 1)
    m = jnp.where(size < _INFINITY, m, jnp.where(size > _INFINITY, jnp.nan, jnp.inf))
    return jnp.where(exponent == -_BIAS, 0, jnp.where(bits < 0, -m, m))


def _flipped(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def ordered_bits(x: Array) -> Array:
    """Integers that are ordered as the floats `x` are, negative ones too."""
    return _flipped(float_bits(x))


def from_ordered_bits(bits: Array, dtype: DTypeLike) -> Array:
    return from_bits(_flipped(bits), dtype)


def largest_float(holds: Callable[[Array], Array], like: Array) -> Array:
    """For each entry, the last finite t >= 0 at which `holds(t)`. One pass for each bit."""

    def refine(bits: Array, bit: Array) -> tuple[Array, None]:
        trial = bits | bit
        t = from_bits(trial, like.dtype)
        return jnp.where(holds(t) & (t < jnp.inf), trial, bits), None

    bits = float_bits(jnp.zeros_like(like))
    places = jnp.arange(8 * like.dtype.itemsize - 2, -1, -1, dtype=bits.dtype)
    return from_bits(lax.scan(refine, bits, 1 << places)[0], like.dtype)
