"""Support for kernels that loop over the entries of each row."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

_CACHED_ENTRIES = 2**17


def rowwise(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Extends a kernel of `(rows, n)` arrays to any leading axes. It has no derivative.

    `vmap` would put such a kernel's loops in lockstep and copy their state at every iteration,
    which is quadratic. Here a mapped axis only adds rows.
    """

    @jax.custom_batching.custom_vmap
    def flat(*args: Array) -> Any:
        return kernel(*args)

    def nested(*args: Array) -> Any:
        leading = args[0].shape[:-1]
        rows = functools.reduce(int.__mul__, leading, 1)
        out = flat(*(a.reshape(rows, a.shape[-1]) for a in args))
        return jax.tree.map(lambda o: o.reshape(*leading, o.shape[-1]), out)

    @flat.def_vmap
    def _(size: int, mapped: list[bool], *args: Array) -> tuple[Any, Any]:
        pairs = zip(args, mapped, strict=True)
        out = nested(*(a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in pairs))
        return out, jax.tree.map(lambda _: True, out)

    return lambda *args: nested(*lax.stop_gradient(args))


def in_batches(kernel: Callable[..., Array], m: Array, *others: Array) -> Array:
    """`kernel(m, *others)`, on a CPU a few rows at a time, so that it works in cache."""
    rows = m.size // m.shape[-1]
    count = min(rows, -(-m.size // _CACHED_ENTRIES))
    if count <= 1:
        return kernel(m, *others)

    def split(a: Array) -> Array:
        width = a.shape[-1] if a.ndim else 1
        a = jnp.broadcast_to(a, (*m.shape[:-1], width)).reshape(rows, width)
        return jnp.pad(a, [(0, -rows % count), (0, 0)], constant_values=1).reshape(count, -1, width)

    def on_cpu(*args: Array) -> Array:
        out = lax.map(lambda batch: kernel(*batch), list(map(split, args)))
        return out.reshape(-1, out.shape[-1])[:rows].reshape(*m.shape[:-1], -1)

    return lax.platform_dependent(m, *others, cpu=on_cpu, default=kernel)


# Indexing that promises to stay in bounds, which spares the hot loops their checks.


def read(a: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(a, i, keepdims=False, allow_negative_indices=False)


def write(a: Array, i: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(a, value, i, 0, allow_negative_indices=False)


def gather(a: Array, index: Array) -> Array:
    """`a[index]` along the last axis, for arrays of one shape. Flat indices are the fastest."""
    starts = jnp.arange(0, a.size, a.shape[-1], dtype=index.dtype).reshape(*a.shape[:-1], 1)
    return a.ravel().at[starts + index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter_add(values: Array, index: Array) -> Array:
    """The transpose of `gather`: sums `values` into the positions `index` of each row."""
    return jax.linear_transpose(lambda a: gather(a, index), values)(values)[0]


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
