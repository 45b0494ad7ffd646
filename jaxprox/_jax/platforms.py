"""Chooses code for a CPU or for an accelerator, by the platform that a program is lowered for.

That need not be the default one: an export names its own, and committed arrays bring theirs.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxprox import _memory
from jaxprox._jax import threads

T = TypeVar("T")
NAMES = "cpu", "gpu", "tpu"
_Flat = Callable[..., Sequence[Array]]
_assumed = jax.make_user_context(None)  # It is part of the key of every cache that JAX has.


def assuming(platform: str) -> contextlib.AbstractContextManager[Any]:
    """Inside it, every choice is that for one of the `NAMES`, on whatever device."""
    return _assumed(platform)


def assumed() -> str | None:
    return _assumed.value


def current() -> str:
    """One of the `NAMES`. Under a trace, ask this only inside `lazily`."""
    platform = assumed() or _memory.default_device().platform
    return platform if platform in NAMES else "gpu"


def on_cpu() -> bool:
    return current() == "cpu"


def either(*arrays: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """`lax.platform_dependent`, for branches that are quick to trace. It has derivatives."""
    if assumed() is None:
        return lax.platform_dependent(*arrays, cpu=cpu, default=default)
    return (cpu if on_cpu() else default)(*arrays)


def lazily(fn: Callable[..., T], *arguments: Any) -> T:
    """`fn(*arguments)`, which asks for the `current` platform. There is no derivative.

    It is traced for the default device, and again only if it is lowered for another.
    """
    if assumed() is not None or not jax.sharding.get_abstract_mesh().empty:
        return fn(*arguments)
    (leaves, structure), settings = (
        jax.tree.flatten(lax.stop_gradient(arguments)),
        threads.settings(),
    )

    def flat(*leaves: Array) -> T:
        return fn(*jax.tree.unflatten(structure, leaves))

    def again(*leaves: Array) -> list[Array]:
        with threads.using(settings):
            return jax.tree.leaves(flat(*leaves))

    program, out = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    if any(isinstance(a, jax.core.Tracer) for a in program.consts):  # They would not last.
        results = jaxpr_as_fun(program)(*leaves)
    else:
        results = _lazy.bind(*leaves, call_jaxpr=program, platform=current(), again=again)
    return jax.tree.unflatten(jax.tree.structure(out), results)


def _lower(
    target: str, context: Any, *arrays: Any, call_jaxpr: ClosedJaxpr, platform: str, again: _Flat
) -> Any:
    if target == platform:
        return mlir.lower_fun(jaxpr_as_fun(call_jaxpr))(context, *arrays)
    with assuming(target):
        return mlir.lower_fun(again)(context, *arrays)


def _mapped(
    arrays: Sequence[Array],
    axes: Sequence[Any],
    call_jaxpr: ClosedJaxpr,
    platform: str,
    again: _Flat,
) -> tuple[Any, list[int]]:
    program = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(call_jaxpr), tuple(axes)))(*arrays)
    out = _lazy.bind(
        *arrays, call_jaxpr=program, platform=platform, again=jax.vmap(again, tuple(axes))
    )
    return out, [0] * len(out)


_lazy = Primitive("jaxprox_by_platform")
_lazy.multiple_results = True
_lazy.def_impl(lambda *arrays, call_jaxpr, **_: jaxpr_as_fun(call_jaxpr)(*arrays))
_lazy.def_effectful_abstract_eval(
    lambda *_, call_jaxpr, **__: (call_jaxpr.out_avals, call_jaxpr.effects)
)
mlir.register_lowering(_lazy, functools.partial(_lower, "gpu"))
mlir.register_lowering(_lazy, functools.partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_lazy, functools.partial(_lower, "tpu"), platform="tpu")
batching.primitive_batchers[_lazy] = _mapped
