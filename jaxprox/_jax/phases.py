"""Lets one algorithm run in two ways: as one traced program, or as Python around small ones.

Outside any trace, on a CPU, a solver holds its arrays in NumPy, which compiles nothing at any
shape. Its loops and branches then run in Python, and each `phase` compiles when it is first
reached. Under a trace the same code becomes `lax` control flow, with the phases inside it.

Such code is annotated for a trace. On the host, NumPy's arrays and scalars stand in for `Array`.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
import optax
from jax import lax

from jaxprox import _memory
from jaxprox._jax import batching, platforms
from jaxprox._jax.compiling import is_eager, jit

T = TypeVar("T")
_ON_HOST = bool, np.bool, np.ndarray
_MOST_FETCHED = 2**24


def fits_the_host(tree: Any) -> bool:
    """Whether nothing is traced, and the arrays are on the default device.

    If that is an accelerator they must be small, since a CPU is then done before it has compiled.
    """
    if not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return False
    device, arrays = _memory.default_device(), jax.tree.leaves(tree)
    if not all(a.devices() == {device} for a in arrays if isinstance(a, jax.Array)):
        return False
    return platforms.on_cpu() or (sum(map(np.size, arrays)) <= _MOST_FETCHED and bool(_cpu()))


@functools.cache
def _cpu() -> Any:
    """None if JAX has been told to use no CPU."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def phase(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Outside a trace, the function is compiled for the CPU, and returns NumPy arrays.

    Only there are the named arguments static, so that a branch on one compiles if it is taken.
    """

    def decorate(fn: Callable[..., T]) -> Callable[..., T]:
        compiled = jit(*static, large=True)(fn)

        @functools.wraps(fn)
        def call(*args: Any) -> T:
            if not is_eager():
                return fn(*args)
            if platforms.on_cpu():
                return to_host(compiled(*args))
            with jax.default_device(_cpu()), platforms.assuming("cpu"):
                return call(*jax.tree.map(_fetched, args))

        return call

    return decorate


def stepwise(fn: Any) -> Any:
    """A `phase` left to Python, since its program would hold copies of a user's function."""
    return fn.__wrapped__


def _fetched(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf


def static_on_the_host(flag: Any) -> Any:
    """A flag as a static argument of a `phase`."""
    return bool(flag) if isinstance(flag, _ON_HOST) else flag


def while_loop(running: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    if not is_eager():
        return lax.while_loop(running, advance, state)
    while running(state):
        state = advance(state)
    return state


def repeat(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from zero."""
    if not is_eager():
        return lax.fori_loop(0, count, body, state)
    return functools.reduce(lambda state, i: body(i, state), range(count), state)


def scan(step: Callable[[Any, Any], tuple[Any, T]], carry: Any, items: Any) -> tuple[Any, T]:
    """`lax.scan`."""
    if not is_eager():
        return lax.scan(step, carry, items)
    results = []
    for item in unstacked(items):
        carry, result = step(carry, item)
        results.append(result)
    return carry, stacked(results)


def each(fn: Callable[[Any], T], items: Any) -> T:
    """`lax.map`."""
    return scan(lambda _, item: (None, fn(item)), None, items)[1]


def stacked(trees: list[T]) -> T:
    """On the host."""
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)


def unstacked(tree: T) -> Iterator[T]:
    leaves, structure = jax.tree.flatten(tree)
    return (jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True))


def detached(tree: T) -> T:
    """`lax.stop_gradient`."""
    return tree if is_eager() else lax.stop_gradient(tree)


def at_own_pace(search: Callable[[], T]) -> T:
    return search() if is_eager() else batching.at_own_pace(search)


def when(needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` where it is needed. There is no derivative."""
    if not isinstance(needed, _ON_HOST):
        return batching.when(needed, compute, otherwise)
    return compute() if needed else otherwise


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if not isinstance(condition, _ON_HOST):
        return optax.tree.where(condition, chosen, otherwise)
    return chosen if condition else otherwise
