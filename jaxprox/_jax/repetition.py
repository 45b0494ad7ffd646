"""Repeats a map a fixed number of times, in the layout that is fastest for sweeps.

No JAX needs it. Off the CPU, and for derivatives, it is a plain `lax.scan`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxprox._inputs import PyTree
from jaxprox._jax import lanes, platforms
from jaxprox._jax.closures import hoist
from jaxprox._jax.opaque import sparse_jvp, with_rule

_FEWEST_LANES = 8


def repeat(update: Callable[[PyTree], PyTree], x0: PyTree, count: int) -> PyTree:
    """`update` applied `count` times, as one `lax.scan`."""
    pure, closed_over = hoist(update, x0)
    program = jax.make_jaxpr(pure)(closed_over, x0)

    def plain(closed_over: list[Any], x: PyTree) -> PyTree:
        return lax.scan(lambda x, _: (pure(closed_over, x), None), x, length=count)[0]

    if not lanes.suits(program):
        return plain(closed_over, x0)
    mappable = jax.custom_batching.custom_vmap(plain)

    @mappable.def_vmap
    def _(size: int, mapped: list[Any], closed_over: list[Any], x: PyTree) -> tuple[Any, Any]:
        x = jax.tree.map(lambda a, m: a if m else lax.broadcast(a, (size,)), x, mapped[1])
        usual = on_cpu = jax.vmap(plain, ([0 if m else None for m in mapped[0]], 0))
        own_matrices = any(m and a.ndim > 2 for a, m in zip(closed_over, mapped[0], strict=True))
        if size >= _FEWEST_LANES and not own_matrices:
            on_cpu = functools.partial(_with_lanes_last, program, count, size, mapped[0])
        x = platforms.either(closed_over, x, cpu=on_cpu, default=usual)
        return x, jax.tree.map(lambda _: True, x)

    # The derivative is that of the plain scan, since `custom_vmap` has none in reverse.
    run = with_rule(lambda *a: mappable(*a), functools.partial(sparse_jvp, plain))
    return run(closed_over, x0)


def _with_lanes_last(
    program: ClosedJaxpr, count: int, size: int, mapped: list[bool], closed_over: Any, x: PyTree
) -> PyTree:
    # Matrices enter the loop transposed, which cancels the transposition that their products need.
    pairs = zip(closed_over, mapped, strict=True)
    stored = [(jnp.moveaxis(a, 0, -1) if m else jnp.transpose(a), m) for a, m in pairs]

    def advance(leaves: list[Array], _: None) -> tuple[list[Array], None]:
        fixed = [lanes.Value(a if m else a.T, m) for a, m in stored]
        out = lanes.evaluate(program, fixed + [lanes.Value(a, True) for a in leaves], size)
        return [lanes.spread(value, size) for value in out], None

    leaves, structure = jax.tree.flatten(x)
    leaves = lax.scan(advance, [jnp.moveaxis(a, 0, -1) for a in leaves], length=count)[0]
    return jax.tree.unflatten(structure, [jnp.moveaxis(a, -1, 0) for a in leaves])
