"""Branches that stay branches under `vmap`, where every JAX would run both sides of a `cond`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._linalg import select

T = TypeVar("T")


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where it is needed. It is skipped if no lane needs it. There is no derivative."""
    return lax.cond(
        largest_in_any_lane(needed),
        lambda: _lane_by_lane(needed, compute(), otherwise),
        lambda: otherwise,
    )


@jax.custom_batching.custom_vmap
def largest_in_any_lane(number: Array) -> Array:
    return jnp.max(number)


@largest_in_any_lane.def_vmap
def _(size: int, mapped: list[bool], number: Array) -> tuple[Array, bool]:
    return largest_in_any_lane(number), False


@jax.custom_batching.custom_vmap
def _lane_by_lane(needed: Array, computed: Any, otherwise: Any) -> Any:
    """With one lane the branch has already chosen, and no selection needs compiling."""
    return computed


@_lane_by_lane.def_vmap
def _(size: int, mapped: list[Any], *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda m: 0 if m else None, tuple(mapped))
    out = jax.vmap(select, axes, axis_size=size)(*arguments)
    return out, jax.tree.map(lambda _: True, out)


def mapped(fn: Callable[[Array], Array], stack: Array) -> Array:
    """`vmap`, or a loop if `fn` holds a user's callback that has no rule for it."""
    try:
        return jax.vmap(fn)(stack)
    except NotImplementedError:
        return lax.map(fn, stack)
