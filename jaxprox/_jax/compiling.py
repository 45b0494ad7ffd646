"""A `jit` that compiles large programs sooner on JAX 0.10. On any other JAX it is plain `jit`.

There, XLA's older code generator for CPUs takes half the time. Only an outermost `jit` can ask for
it, so a call under any transformation goes to the plain one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import find_top_trace

_HAS_OLDER_GENERATOR = jax.__version_info__[:2] == (0, 10)


def quick_jit(fn: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> Callable[..., Any]:
    plain = jax.jit(fn, static_argnames=static_argnames)
    if not _HAS_OLDER_GENERATOR:
        return plain
    options = {"xla_cpu_use_fusion_emitters": False}
    outermost = jax.jit(fn, static_argnames=static_argnames, compiler_options=options)

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> Any:
        eager = type(find_top_trace(())).__name__ == "EvalTrace"
        return (outermost if eager else plain)(*args, **kwargs)

    return call
