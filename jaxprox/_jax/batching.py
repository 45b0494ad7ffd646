"""A costly computation that runs only when it is needed, under `vmap` too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def unless(good: Array, value: Array, fallback: Callable[[], Array]) -> Array:
    """`value` if it is good, or else `fallback()`, which is skipped if every lane is good.

    A plain `cond` under `vmap` runs both branches, and XLA hoists the body of a one-step loop.
    """
    return lax.cond(_in_every_lane(good), lambda: value, lambda: jnp.where(good, value, fallback()))


@jax.custom_batching.custom_vmap
def _in_every_lane(condition: Array) -> Array:
    return condition.all()


@_in_every_lane.def_vmap
def _(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_every_lane(condition), False
