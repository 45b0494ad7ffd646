"""Control flow under `vmap`, where every JAX runs both branches, and loops to the last lane."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax import platforms, programs
from jaxprox._jax.closures import for_custom_rule, hoist
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.opaque import sparse_jvp, with_rule
from jaxprox._jax.queues import Lanes

T = TypeVar("T")
Together = Callable[[Lanes], Callable[[], Any] | None]
_BLOCK_ENTRIES = 2**25
"""Those of the largest array in a block of lanes, on an accelerator."""


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where it is needed. It is skipped if no lane needs it. There is no derivative."""
    return lax.cond(
        largest_in_any_lane(needed),
        lambda: _lane_by_lane(needed, compute(), otherwise),
        lambda: otherwise,
    )


@jax.custom_batching.custom_vmap
def largest_in_any_lane(number: Array) -> Array:
    return jnp.max(number, initial=0)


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


def at_own_pace(search: Callable[..., T], *arguments: Any, together: Together | None = None) -> T:
    """`search(*arguments)`, which has no derivative. Under `vmap`, a CPU takes the lanes in turn.

    Side by side, every lane takes as many steps as the slowest, in each of its nested loops. An
    accelerator takes them so, a block at a time. If only the arguments are mapped, `together` may
    offer a better way for all the lanes.
    """
    pure, closed_over = hoist(search, *arguments)
    if any(isinstance(a, jax.core.Tracer) for a in closed_over):
        together = None  # It would trace them again, after their trace has ended.
    mappable = jax.custom_batching.custom_vmap(pure)

    def side_by_side(lanes: Lanes) -> T:
        return lanes.side_by_side(lambda lane: pure(*lane))

    @mappable.def_vmap
    def _(size: int, mapped: list[Any], *inputs: Any) -> tuple[Any, Any]:
        def by_platform(*inputs: Any) -> T:
            lanes = Lanes(inputs, tuple(mapped), size)
            if offer := together and together(Lanes(inputs[1:], tuple(mapped[1:]), size)):
                return at_own_pace(offer)
            if platforms.on_cpu():
                return lanes.in_turn(lambda lane: mappable(*lane))
            entries = programs.largest_array(jax.make_jaxpr(pure)(*lanes.one(0)).jaxpr)
            most = max(_BLOCK_ENTRIES // entries, 1)
            return at_own_pace(lambda: lanes.in_blocks(side_by_side, most))

        pairs = zip(*map(jax.tree.leaves, (inputs, mapped)), strict=True)
        if not size or any(flag and may_be_sharded(a) for a, flag in pairs):
            out = side_by_side(Lanes(inputs, tuple(mapped), size))  # Each device has its own.
        else:
            out = platforms.lazily(by_platform, *inputs)
        return out, jax.tree.map(lambda _: True, out)

    return mappable(*lax.stop_gradient((closed_over, *jax.tree.map(for_custom_rule, arguments))))


def in_chunks(
    fn: Callable[..., T], size: int, *arguments: Any, better: Together | None = None
) -> T:
    """`fn(*arguments)`, which closes over no traced value.

    Under `vmap` a CPU takes `size` lanes at a time, which keeps them in its cache, unless there is
    a `better` way.
    """
    fn = jax.jit(fn)  # It is traced once, for all its uses.

    def together(lanes: Lanes) -> Callable[[], T] | None:
        if not platforms.on_cpu():
            return None
        offer = better and better(lanes)
        return offer or (lambda: lanes.in_blocks(lambda b: b.side_by_side(lambda a: fn(*a)), size))

    def run(*arguments: Any) -> T:
        return at_own_pace(fn, *arguments, together=together)

    # The derivative is that of the plain function, since `custom_vmap` has none in reverse.
    return with_rule(run, functools.partial(sparse_jvp, fn))(
        *jax.tree.map(for_custom_rule, arguments)
    )


def in_least_room(fn: Callable[[int], T], rooms: Sequence[int], most: int, count: Array) -> T:
    """`fn` of the first room below `most` that holds every lane's `count`, or else of `most`."""
    rooms = [room for room in rooms if room < most]
    if not rooms:
        return fn(most)
    rung = (largest_in_any_lane(count) > jnp.array(rooms, count.dtype)).sum(dtype=jnp.int32)
    return lax.switch(rung, [functools.partial(fn, room) for room in (*rooms, most)])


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
