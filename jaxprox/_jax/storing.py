"""Makes XLA compute an array once, so that exact comparisons of its entries agree.

XLA may copy the expression that made an array into each kernel that reads it, and round each copy
differently. An entry can then fall short of a threshold that was set at its own value. A barrier
prevents that on JAX 0.12.1. On a CPU, JAX 0.10 drops the barrier, so older versions get a loop.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def stored(a: Array) -> Array:
    """The floats `a`, with no derivative, as every reader will see them."""
    a = lax.stop_gradient(a)
    if jax.__version_info__ >= (0, 12, 1) or not a.size:
        return lax.optimization_barrier(a)
    return lax.platform_dependent(a, cpu=_through_a_loop, default=lax.optimization_barrier)


def _through_a_loop(a: Array) -> Array:
    first = a[(0,) * a.ndim]
    always = (first == first) | jnp.isnan(first)  # XLA cannot tell that the loop runs just once.
    return lax.while_loop(lambda s: s[1], lambda s: (a, ~s[1]), (jnp.zeros_like(a), always))[0]
