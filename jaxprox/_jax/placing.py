"""Puts NumPy arrays on the CPU device. `jax.device_put` takes as long as a small solve does."""

import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jaxlib import xla_client

from jaxprox import _memory

T = TypeVar("T")


def on_the_device(tree: T) -> T:
    """The default one. The leaves have dtypes that JAX allows, and may be shared with it."""
    device = _memory.default_device()
    if device.platform != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return jax.device_put(tree)
    sharding = _sharding(device)

    def put(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        place = sharding, [np.asarray(leaf)], [device]
        return xla_client.batched_device_put(
            _type(leaf.shape, leaf.dtype), *place, False, enable_x64=True
        )

    return put(tree) if isinstance(tree, np.ndarray) else jax.tree.map(put, tree)


_type = functools.lru_cache(maxsize=64)(jax.core.ShapedArray)


@functools.cache
def _sharding(device: Any) -> Any:
    return jax.device_put(np.float32(0), device).sharding
