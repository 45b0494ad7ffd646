"""The `jit` that every kernel and solver goes through.

Such a function behaves as one of JAX's primitives does. It takes arrays on any mesh. It stays
compiled under `jax.disable_jit`, so `jax_debug_nans` sees its results and not the NaN that it
discards. On JAX 0.10 it can also ask for XLA's older code generator, which compiles sooner.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

from jaxprox._jax import mappings, meshes
from jaxprox._jax.versions import Versioned

_OLDER_GENERATOR: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
)


def is_eager() -> bool:
    """Whether no transformation is tracing."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def cpu_loop_options() -> dict[str, Any] | None:
    """XLA's options for a long loop of small operations, such as a block of trials."""
    if jax.config.read("jax_disable_most_optimizations"):
        return None
    # Level 1 compiles a quarter sooner, and runs about as fast.
    options = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
    return options | dict.fromkeys(_OLDER_GENERATOR, True)  # The older can be three times as slow.


def jit(
    *static: str, like: str = "x", large: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator for a function that is called with positional arguments.

    Args:
        *static: The names of the static arguments.
        like: The argument whose sharding the results take, if there is one of that name.
        large: Whether the program has hundreds of kernels, so that compiling is most of its time.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        names = list(inspect.signature(fn).parameters)
        fixed = [names.index(name) for name in static]

        @functools.cache
        def jitted(outermost: bool) -> Callable[..., Any]:
            """JAX keeps a function's programs for as long as the function lives."""

            @functools.wraps(fn)
            def body(*args: Any) -> Any:
                def run(*moving: Any) -> Any:
                    parts = (args[i] if i in fixed else a for i, a in enumerate(moving))
                    return fn(*(a.tree if isinstance(a, Versioned) else a for a in parts))

                if large:  # This runs only while JAX traces, so a compiled call pays nothing.
                    mappings.make_room(jitted.cache_clear)
                moving = [None if i in fixed else a for i, a in enumerate(args)]
                model = args[names.index(like)] if like in names else None
                return meshes.untyped(run, moving, model)

            options = _OLDER_GENERATOR if outermost else None  # No inner jit can have any.
            return jax.jit(body, static_argnums=fixed, compiler_options=options)

        @functools.wraps(fn)
        def call(*args: Any) -> Any:
            if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                with jax.disable_jit(False):
                    return call(*args)
            with jax.transfer_guard_host_to_device("allow"):  # A penalty holds plain floats.
                return jitted(bool(large and _OLDER_GENERATOR) and is_eager())(*args)

        return call

    return decorate
