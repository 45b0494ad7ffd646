"""The problem of `pooling`, in a fixed number of rounds of array operations, for accelerators.

Each round fixes one more bit of every level. Entries whose levels agree so far form a segment.
Those of them that lie above a trial level are the prefix whose slopes there have the least sum. So
a round is two scans, each of depth log n, and it cuts a segment in two at most.

The bits of a second float then refine the first, since z - u can be less than one rounding of z.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry
from jaxprox._bits import float_bits, from_ordered_bits


def blocks(z: Array, c: Array, w: Array, alpha: Array, beta: Array) -> tuple[Array, ...]:
    """For each entry: its block's last index, whether it is alone, and z - u.

    The fourth result is the number of active weights in each row.
    """
    index = lax.broadcasted_iota(jnp.int32, z.shape, 1)
    n, n_bits = z.shape[1], 8 * z.dtype.itemsize
    lowest = jnp.full_like(float_bits(z), jnp.iinfo(float_bits(z).dtype).min)

    def balanced(base: Array, offset: Array, ends: Array) -> Array:
        """Marks where the sum of a segment's slopes falls to a new low."""
        excess = jnp.maximum((base - w) + offset, 0)
        slope = alpha * ((base - z) + offset) + beta * excess - c
        return _above_least(slope, jnp.roll(ends, 1, 1)) == 0

    def following(marks: Array, labels: Array) -> Array:
        return lax.cummin(jnp.where(marks, labels, 2 * n), 1, reverse=True)

    def refine(state: Carry, _: None) -> tuple[Carry, None]:
        def fix_bit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            bits, ends = state
            trial = bits ^ (1 << (n_bits - 1 - i).astype(bits.dtype))
            low = balanced(base, from_ordered_bits(trial, z.dtype), ends)
            above = following(low | ends, 2 * index + (~low).astype(jnp.int32)) % 2 == 0
            above &= trial < float_bits(jnp.full_like(z, jnp.finfo(z.dtype).max))
            return jnp.where(above, trial, bits), ends | (above & ~jnp.roll(above, -1, 1))

        bits, ends = state[1:]
        base = from_ordered_bits(bits + 1, z.dtype)  # The next float above the level so far.
        return (base, *lax.fori_loop(0, n_bits, fix_bit, (lowest, ends))), None

    start = z, jnp.full_like(lowest, -1), index == n - 1  # So the first base is zero.
    base, bits, ends = lax.scan(refine, start, length=2)[0]
    offset = from_ordered_bits(bits, z.dtype)
    ends |= balanced(base, offset, ends)  # Entries with one level need not be one block.
    n_active = ((base - w) + offset > 0).sum(1, keepdims=True, dtype=jnp.int32)
    return following(ends, index), ends & jnp.roll(ends, 1, 1), (z - base) - offset, n_active


def _above_least(terms: Array, starts: Array) -> Array:
    """A segment's running sum above its least so far: e <- max(e + term, 0).

    Unlike the running sum itself, it is small wherever it matters, so it keeps its digits.
    """

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + then[0], jnp.maximum(first[1] + then[0], then[1])

    maps = jnp.where(starts, -jnp.inf, terms), jnp.where(starts, jnp.maximum(terms, 0), 0)
    return lax.associative_scan(compose, maps, axis=1)[1]
