"""Sorts magnitudes, largest first, with ties in index order.

XLA's argsort is several times slower on a CPU than its sort of bare integers, so there the ranks
are counted (short rows), looked up in the sorted values, or found digit by digit (long rows).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._bits import float_bits
from jaxprox._jax import platforms
from jaxprox._jax.indexing import gather, read, scatter_add, write
from jaxprox._jax.rowwise import rowwise
from jaxprox._jax.storing import stored

_LONGEST_COUNTED = 64
_LONGEST_SEARCHED = 2**12
_FEWEST_NETWORKED = 32
_DIGIT_BITS = 11


def sort(m: Array) -> tuple[Array, Array]:
    """The sorted magnitudes, and the rank of each entry: `gather(sorted, rank)` is `m`."""
    rank = ranks(m)
    return scatter_add(m, rank), rank


@rowwise
def ranks(m: Array) -> Array:
    keys = ~float_bits(jnp.abs(stored(m)))  # abs clears the sign bit of -0 and NaN.
    return platforms.either(keys, cpu=_on_cpu, default=_by_argsort)


def _on_cpu(keys: Array) -> Array:
    if keys.shape[1] <= _LONGEST_COUNTED:
        return _by_counting(keys)
    return _by_search(keys) if keys.shape[1] <= _LONGEST_SEARCHED else _by_radix(keys)


def _by_argsort(keys: Array) -> Array:
    order = jnp.argsort(keys, stable=True)
    return scatter_add(lax.broadcasted_iota(jnp.int32, keys.shape, 1), order)


def _by_counting(keys: Array) -> Array:
    index = lax.broadcasted_iota(jnp.int32, keys.shape, 1)
    width = -(-keys.shape[1] // 4)
    others = jnp.pad(keys, [(0, 0), (0, 4 * width - keys.shape[1])])  # Keys are negative.

    # Unrolled, a group of columns fuses to one pass; as a sum it is 30 times slower. The loop keeps
    # XLA from copying the count into each of its readers.
    def count(group: Array, rank: Array) -> Array:
        columns = lax.dynamic_slice_in_dim(others, group * width, width, axis=1)
        for j in range(width):
            earlier = (group * width + j < index).astype(keys.dtype)
            rank += (columns[:, j : j + 1] - earlier < keys).astype(jnp.int32)
        return rank

    return lax.fori_loop(jnp.int32(0), jnp.int32(4), count, jnp.zeros_like(index))


def _by_search(keys: Array) -> Array:
    n = keys.shape[1]
    ordered = _network(keys) if len(keys) >= _FEWEST_NETWORKED else lax.sort(keys, is_stable=False)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, width = state
        half = width // 2
        before = gather(ordered, first + (half - 1)) < keys
        return jnp.where(before, first + half, first), width - half

    start = jnp.zeros(keys.shape, jnp.int32), jnp.int32(n)
    first = lax.fori_loop(0, (n - 1).bit_length(), halve, start)[0]

    # Equal entries all find the first of their places, and now queue up behind it.
    starts = n * lax.broadcasted_iota(jnp.int32, keys.shape, 0)
    return _queue(jnp.arange(keys.size, dtype=jnp.int32), starts + first) - starts


def _by_radix(keys: Array) -> Array:
    (rows, n), base = keys.shape, 2**_DIGIT_BITS
    row = lax.broadcasted_iota(jnp.int32, keys.shape, 0)

    def sort_digit(state: tuple[Array, Array], shift: Array) -> tuple[tuple[Array, Array], None]:
        keys, rank = state
        bins = row * base + ((keys >> shift) & (base - 1)).astype(jnp.int32)
        counts = jnp.bincount(bins.ravel(), length=rows * base).astype(jnp.int32)
        places = _queue(jnp.cumsum(counts, dtype=jnp.int32) - counts, bins) - row * n
        moved = jax.vmap(lambda k, p: k.at[p].set(k, mode="promise_in_bounds"))(keys, places)
        return (moved, gather(places, rank)), None

    shifts = jnp.arange(0, 8 * keys.dtype.itemsize, _DIGIT_BITS, dtype=keys.dtype)
    unsorted = keys, lax.broadcasted_iota(jnp.int32, keys.shape, 1)
    return lax.scan(sort_digit, unsorted, shifts)[0][1]


def _queue(heads: Array, bins: Array) -> Array:
    """Gives each entry in turn the next free place of its bin. Bin i starts at `heads[i]`."""

    def claim(heads: Array, i: Array) -> tuple[Array, Array]:
        heads = write(heads, i, read(heads, i) + 1)
        return heads, read(heads, i) - 1

    return lax.scan(claim, heads, bins.ravel())[1].reshape(bins.shape)


def _network(keys: Array) -> Array:
    """Sorts many rows at once by a bitonic network, each row in one lane of the CPU's registers."""
    n = keys.shape[1]
    depth = (n - 1).bit_length()
    index = jnp.arange(2**depth, dtype=jnp.int32)

    def exchange(lanes: Array, stage: Array) -> Array:
        run, distance = stage
        others = lanes.at[index ^ distance].get(mode="promise_in_bounds")
        takes_lesser = ((index & run == 0) == (index & distance == 0))[:, None]
        return jnp.where(takes_lesser, jnp.minimum(lanes, others), jnp.maximum(lanes, others))

    # Two buffers take turns, which spares a copy at each stage. The result is read from the one in
    # the middle, or XLA would fuse the two stages, which is slower still.
    def exchange_twice(buffers: tuple[Array, Array], pair: Array) -> tuple[Any, None]:
        middle = exchange(buffers[0], pair[0])
        return (exchange(middle, pair[1]), middle), None

    stages = [(2 << i, 1 << j) for i in range(depth) for j in range(i, -1, -1)]
    stages += stages[-1:] * (2 - len(stages) % 2)  # Repeating a stage changes nothing.
    lanes = jnp.pad(keys.T, [(0, 2**depth - n), (0, 0)])  # Keys are negative, so zeros end last.
    return lax.scan(exchange_twice, (lanes, lanes), jnp.int32(stages).reshape(-1, 2, 2))[0][1][:n].T
