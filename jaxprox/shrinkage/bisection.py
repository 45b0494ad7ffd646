"""The problem of `pooling`, in a fixed number of rounds of array operations, for accelerators.

Each round fixes one more bit of every level. Entries whose levels agree so far form a segment.
Those of them that lie above a trial level are the prefix whose slopes there have the least sum. So
a round is two scans, each of depth log n, and it cuts a segment in two at most.

The bits of a second float then refine the first, since the depth of a level below its anchor can be
less than one rounding.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._linalg import Carry
from jaxprox.shrinkage.rowwise import float_bits, from_ordered_bits


def blocks(
    anchor: Array, load: Array, hinge: Array, spring: Array, stiffness: Array
) -> tuple[Array, ...]:
    """Each entry's last companion, whether it is alone, and its depth; each row's active count."""
    index = lax.broadcasted_iota(jnp.int32, anchor.shape, 1)
    n, n_bits = anchor.shape[1], 8 * anchor.dtype.itemsize
    lowest = jnp.full_like(float_bits(anchor), jnp.iinfo(float_bits(anchor).dtype).min)

    def balanced(base: Array, offset: Array, ends: Array) -> Array:
        """Marks where the sum of a segment's slopes falls to a new low."""
        stretch = jnp.maximum((base - hinge) + offset, 0)
        slope = spring * ((base - anchor) + offset) + stiffness * stretch - load
        return _excess(slope, jnp.roll(ends, 1, 1)) == 0

    def following(marks: Array, labels: Array) -> Array:
        return lax.cummin(jnp.where(marks, labels, 2 * n), 1, reverse=True)

    def refine(state: Carry, _: None) -> tuple[Carry, None]:
        def fix_bit(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            bits, ends = state
            trial = bits ^ (1 << (n_bits - 1 - i).astype(bits.dtype))
            low = balanced(base, from_ordered_bits(trial, anchor.dtype), ends)
            above = following(low | ends, 2 * index + (~low).astype(jnp.int32)) % 2 == 0
            above &= trial < float_bits(jnp.full_like(anchor, jnp.finfo(anchor.dtype).max))
            return jnp.where(above, trial, bits), ends | (above & ~jnp.roll(above, -1, 1))

        bits, ends = state[1:]
        base = from_ordered_bits(bits + 1, anchor.dtype)  # The next float above the level so far.
        return (base, *lax.fori_loop(0, n_bits, fix_bit, (lowest, ends))), None

    start = anchor, jnp.full_like(lowest, -1), index == n - 1  # So the first base is zero.
    base, bits, ends = lax.scan(refine, start, length=2)[0]
    offset = from_ordered_bits(bits, anchor.dtype)
    ends |= balanced(base, offset, ends)  # Entries with one level need not be one block.
    n_active = ((base - hinge) + offset > 0).sum(1, keepdims=True, dtype=jnp.int32)
    return following(ends, index), ends & jnp.roll(ends, 1, 1), (anchor - base) - offset, n_active


def _excess(terms: Array, starts: Array) -> Array:
    """A segment's running sum above its least so far: e <- max(e + term, 0).

    Unlike the running sum itself, it is small wherever it matters, so it keeps its digits.
    """

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + then[0], jnp.maximum(first[1] + then[0], then[1])

    maps = jnp.where(starts, -jnp.inf, terms), jnp.where(starts, jnp.maximum(terms, 0), 0)
    return lax.associative_scan(compose, maps, axis=1)[1]
