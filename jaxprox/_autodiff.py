"""Ways to give a value that was found by search the derivative that it should have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def with_derivative_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`.

    A compiled call that takes no derivative never computes the surrogate.
    """
    # Stacked, both are batched alike under vmap, as custom_jvp needs of a result and its tangent.
    return _first(jnp.stack([value, surrogate]))


@jax.custom_jvp
def _first(pair: Array) -> Array:
    return pair[0]


@_first.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _first(*primals), tangents[0][1]


def tangent(x: Array) -> Array:
    """Zero, with the derivative of `x`: the building block of a linearisation."""
    return with_derivative_of(jnp.zeros_like(x), x)


def sparse_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` in the inputs that move. The derivative in another may be slow, or not finite."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def moved(new: dict[int, Any]) -> Any:
        return fn(*jax.tree.unflatten(structure, [new.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))
