"""Ways to give a value that was found by search the derivative that it should have."""

from collections.abc import Callable
from typing import Any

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


def hoist(fn: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Splits `fn` into a pure function of `(closed_over, *args)` and the arrays it closes over.

    Unlike `jax.closure_convert`, this lifts every array, whichever transformation it is under.
    """
    closed, out = jax.make_jaxpr(fn, return_shape=True)(*args)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(out)

    def pure(closed_over: list[Any], *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, flat)

    return pure, list(map(for_custom_rule, closed.consts))


def for_custom_rule(a: Any) -> Any:
    """A NumPy array that `vmap` maps inside `jit` trips `custom_jvp`, until it has been copied."""
    return jnp.copy(a) if isinstance(a, jax.core.Tracer) else a
