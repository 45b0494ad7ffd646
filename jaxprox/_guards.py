"""Keeps JAX's checks of a user's program from stopping at the library's own workings.

A solver that Python drives moves its state to and from the host, and marks what is unknown by inf.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def unguarded(fn: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(fn)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with (
            jax.transfer_guard_host_to_device("allow"),
            jax.transfer_guard_device_to_host("allow"),
            jax.debug_infs(False),
        ):
            return fn(*arguments, **options)

    return call
