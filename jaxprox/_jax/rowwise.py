"""Maps and batches kernels that loop over the entries of each row. Every JAX needs this."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax import platforms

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
        rows = math.prod(leading)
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

    return platforms.either(m, *others, cpu=on_cpu, default=kernel)
