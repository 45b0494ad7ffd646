"""Floats as ordered integers, so that a search on their bits ends exactly, at any scale."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike


def float_bits(m: Array) -> Array:
    """Integers that are ordered as the nonnegative floats `m` are."""
    return lax.bitcast_convert_type(m, jnp.dtype(f"int{8 * m.dtype.itemsize}"))


def _flipped(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def ordered_bits(x: Array) -> Array:
    """Integers that are ordered as the floats `x` are, negative ones too."""
    return _flipped(float_bits(x))


def from_ordered_bits(bits: Array, dtype: DTypeLike) -> Array:
    return lax.bitcast_convert_type(_flipped(bits), dtype)


def largest_float(holds: Callable[[Array], Array], like: Array) -> Array:
    """For each entry, the last finite t >= 0 at which `holds(t)`. One pass for each bit."""

    def refine(bits: Array, bit: Array) -> tuple[Array, None]:
        trial = bits | bit
        t = lax.bitcast_convert_type(trial, like.dtype)
        return jnp.where(holds(t) & (t < jnp.inf), trial, bits), None

    bits = float_bits(jnp.zeros_like(like))
    places = jnp.arange(8 * like.dtype.itemsize - 2, -1, -1, dtype=bits.dtype)
    return lax.bitcast_convert_type(lax.scan(refine, bits, 1 << places)[0], like.dtype)
