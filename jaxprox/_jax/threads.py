"""Carries JAX's settings to another thread. Every JAX keeps them for each thread apart."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_NAMES = (
    "enable_x64 default_matmul_precision default_prng_impl threefry_partitionable "
    "numpy_dtype_promotion numpy_rank_promotion debug_nans debug_infs"
).split()


def settings() -> tuple[Any, ...]:
    return tuple(getattr(jax.config, f"jax_{name}") for name in _NAMES)


@contextlib.contextmanager
def using(values: tuple[Any, ...]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in zip(_NAMES, values, strict=True):
            stack.enter_context(getattr(jax, name)(value))
        yield
