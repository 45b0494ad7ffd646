"""Ways to give a value that was found by search the derivative that it should have."""

import jax
import jax.numpy as jnp
from jax import Array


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
