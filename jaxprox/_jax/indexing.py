"""Indexing in the forms that XLA compiles best on a CPU, with every JAX.

Each promises to stay in bounds, which spares a hot loop its checks.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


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


def take_columns(A: Array, index: Array) -> Array:
    """`A[:, index]`, read row by row. XLA would read it by columns, and miss the cache."""
    return jnp.take_along_axis(
        A, jnp.broadcast_to(index, (len(A), len(index))), 1, mode="promise_in_bounds"
    )
