"""Sort-free kernels for two-level weights: k zeros, then `strength`, which may be infinite.

Only one block can pool. Entries above its level t are kept, and the others shrink by
`min((t - m) / delta, strength / (1 + delta))`. An entry's share of the k free places rises from 0
to 1 over an interval of width `beta * min(t, strength)` below t, with beta = delta / (1 + delta),
and t is where the shares sum to k. The envelope is the case beta = 1. NaN is left to the caller.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._bits import largest_float
from jaxprox._jax import platforms
from jaxprox._jax.rowwise import in_batches
from jaxprox._jax.storing import stored
from jaxprox.shrinkage.elementwise import scale_threshold, share_of, soft_magnitudes

_PIECE = 1024
_LONGEST_UNROLLED, _FEWEST_UNROLLED = 64, 1024


def largest(m: Array, k: Array) -> Array:
    """Marks the k largest magnitudes of each row. Of equal ones, the earlier come first."""
    m, k = stored(m), lax.stop_gradient(k)
    kth = _last_level(lambda t, m: (m >= t).astype(m.dtype), m, k)
    tied = m == kth
    places = k.astype(jnp.int32) - (m > kth).sum(-1, keepdims=True, dtype=jnp.int32)
    return (m > kth) | (tied & (jnp.cumsum(tied, -1, dtype=jnp.int32) <= places))


def trimmed_magnitudes(m: Array, k: Array, strength: Array) -> Array:
    return jnp.where(largest(m, k), m, soft_magnitudes(m, strength))


def relaxed_trimmed_magnitudes(m: Array, k: Array, strength: Array, delta: Array) -> Array:
    block = _block(m, k, strength, share_of(delta), 1 / (1 + delta))
    shift, most = block.drop / delta, scale_threshold(strength, 1 / (1 + delta))
    shift = jnp.where((shift < most) & (k > 0), shift, most)
    return jnp.where(block.kept, m, soft_magnitudes(m, shift))


def trimmed_envelope(m: Array, k: Array, strength: Array) -> Array:
    block = _block(m, k, strength, jnp.ones_like(strength), jnp.zeros_like(strength))
    slope = jnp.where((block.level < strength) & (k > 0), block.level, strength)
    drop, width = jnp.where(block.pooled, block.drop, 0), jnp.where(block.pooled, slope, 0)
    below = scale_threshold(slope, m)
    terms = jnp.where(block.pooled, drop * (m + (drop - width) / 2), jnp.where(m > 0, below, 0))
    return jnp.where(block.kept, 0, terms).sum(-1)


class _Block(NamedTuple):
    level: Array
    drop: Array
    """level - m, accurate even where it is less than the rounding of the level."""
    pooled: Array
    kept: Array


def _block(m: Array, k: Array, strength: Array, beta: Array, one_minus_beta: Array) -> _Block:
    fixed_m = stored(m)
    fixed_k, fixed_strength, fixed_beta = lax.stop_gradient((k, strength, beta))

    def width_at(t: Array) -> Array:
        return jnp.maximum(fixed_beta * jnp.minimum(t, fixed_strength), jnp.finfo(m.dtype).tiny)

    def share(t: Array, m: Array) -> Array:
        return jnp.clip(1 - (t - m) * (1 / width_at(t)), 0, 1)

    t = jnp.where(k > 0, _last_level(share, fixed_m, fixed_k), 0)
    above = (fixed_m > t) & (k > 0)
    # Not `share > 0`: XLA may copy that into several kernels, which then round it differently.
    pooled = (t - fixed_m < width_at(t)) & ~above & (k > 0)

    # With the block known the equation is linear. Solving it removes the rounding of the search,
    # and gives the derivatives.
    def count(mask: Array) -> Array:
        return mask.sum(-1, keepdims=True, dtype=m.dtype)

    size, places = count(pooled), fixed_k - count(above)
    surplus, flat = size - places, t >= strength
    width = beta * jnp.where(flat, strength, t)
    slope = jnp.where(flat, size, places + surplus * one_minus_beta)
    total_drop = jnp.where(pooled, t - m, 0).sum(-1, keepdims=True)
    rise = (surplus * width - total_drop) / jnp.maximum(slope, 1)
    pooled_for_real = pooled & (surplus > 0)
    return _Block(t + rise, rise + (t - m), pooled_for_real, above | (pooled & ~pooled_for_real))


def _last_level(share: Callable[[Array, Array], Array], m: Array, k: Array) -> Array:
    """For each row, the largest float t >= 0 at which `share(t, m)` sums to k or more."""

    def by_rows(m: Array) -> Array:
        return _bisect(lambda t: _excess(share(t[..., None], m), k) >= 0, m)

    def by_columns(m: Array) -> Array:  # One fused pass, where a CPU's sum would take two.
        columns = jnp.moveaxis(m, -1, 0)
        return _bisect(lambda t: sum(share(t, columns[j]) for j in range(len(columns))) >= k, m)

    if m.shape[-1] > _LONGEST_UNROLLED or m.size < _FEWEST_UNROLLED * m.shape[-1]:
        return by_rows(m)
    return platforms.either(m, cpu=lambda m: in_batches(by_columns, m), default=by_rows)


def _bisect(holds: Callable[[Array], Array], m: Array) -> Array:
    return largest_float(holds, jnp.zeros(m.shape[:-1], m.dtype))[..., None]


def _excess(shares: Array, k: Array) -> Array:
    """The sum of a row, less k. Long rows are summed in pieces, so fractions are not lost."""
    n = shares.shape[-1]
    if n <= _PIECE:
        return shares.sum(-1) - k
    size = next((s for s in range(_PIECE, _PIECE // 2, -1) if n % s == 0), _PIECE)
    padded = jnp.pad(shares, [(0, 0)] * (shares.ndim - 1) + [(0, -n % size)])
    sums = padded.reshape(*shares.shape[:-1], padded.shape[-1] // size, size).sum(-1)
    return (jnp.round(sums).sum(-1) - k) + (sums - jnp.round(sums)).sum(-1)
