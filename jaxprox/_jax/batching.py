"""Control flow under `vmap`, where every JAX runs both branches, and loops to the last lane."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax.closures import hoist
from jaxprox._jax.meshes import may_be_sharded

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
    out = jax.vmap(optax.tree.where, axes, axis_size=size)(*arguments)
    return out, jax.tree.map(lambda _: True, out)


def at_own_pace(search: Callable[[], T]) -> T:
    """`search()`, which has no derivative. Under `vmap`, a CPU takes the lanes in turn.

    Side by side, every lane would take as many steps as the slowest, in each of its nested loops.
    """
    pure, closed_over = hoist(search)
    mappable = jax.custom_batching.custom_vmap(pure)

    @mappable.def_vmap
    def _(size: int, mapped: list[list[bool]], arrays: list[Array]) -> tuple[Any, Any]:
        def arguments(lane: dict[int, Array]) -> list[Array]:
            return [lane.get(i, a) for i, a in enumerate(arrays)]

        def in_sequence(lanes: dict[int, Array]) -> Any:
            return lax.map(lambda lane: mappable(arguments(lane)), lanes)

        side_by_side = jax.vmap(lambda lane: pure(arguments(lane)))
        lanes = {i: a for i, a in enumerate(arrays) if mapped[0][i]}
        if any(map(may_be_sharded, lanes.values())):  # Each device has lanes of its own.
            out = side_by_side(lanes)
        else:
            out = lax.platform_dependent(lanes, cpu=in_sequence, default=side_by_side)
        return out, jax.tree.map(lambda _: True, out)

    return mappable(lax.stop_gradient(closed_over))


def mapped(fn: Callable[[Array], Array], stack: Array) -> Array:
    """`vmap`, or a loop if `fn` holds a user's callback that has no rule for it."""
    try:
        return jax.vmap(fn)(stack)
    except NotImplementedError:
        return lax.map(fn, stack)


def branchless(fn: Callable[..., Array], closed_over: list[Any], x: Array) -> Array:
    """`fn` with each `cond` as a selection, by mapping it over an axis of length one.

    A `cond` that is differentiated first and mapped afterwards cannot be transposed.
    """
    return jax.vmap(fn)(*jax.tree.map(lambda a: jnp.asarray(a)[None], (closed_over, x)))[0]
