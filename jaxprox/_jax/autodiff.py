"""Ways to give a value that was found by search the derivative that it should have."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.closures import hoist
from jaxprox._jax.opaque import sparse_jvp, with_rule
from jaxprox._jax.surrogates import up_to_order, with_second_rows_derivative


def with_derivative_of(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as if it were `surrogate`.

    A compiled call that takes no derivative never computes the surrogate.
    """
    return with_second_rows_derivative(jnp.stack([value, surrogate]))


def with_first_derivative_of(value: Array, linearisation: Array, what: str) -> Array:
    """The same for a surrogate that is right to first order only. A second derivative raises."""
    return up_to_order(1, with_derivative_of(value, linearisation), what)


def tangent(x: Array) -> Array:
    """Zero, with the derivative of `x`: the building block of a linearisation."""
    return with_derivative_of(jnp.zeros_like(x), x)


def as_root(residual: Callable[[Array], Array], root: Array, slope: Array | float) -> Array:
    """`root`, differentiated as the zero of an elementwise `residual` that has `slope` there.

    Each Newton step has length zero, and makes one more order of derivatives right: three in all.
    """
    root, slope = lax.stop_gradient((root, slope))
    root = lax.fori_loop(0, 3, lambda _, u: u - tangent(residual(u)) / slope, root)
    return up_to_order(3, root, "A root search")


def at_optimum(objective: Callable[[Any], Array], optimum: Callable[[], Any]) -> Array:
    """`objective(optimum())`. The optimum's movement drops out of first derivatives (Danskin)."""
    find, data = hoist(optimum)
    evaluate, parameters = hoist(objective, jax.eval_shape(find, data))

    def derivative(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        point = find(primals[0])
        return sparse_jvp(lambda moved: evaluate(moved, point), primals[1:], tangents[1:])

    best = with_rule(lambda data, parameters: evaluate(parameters, find(data)), derivative)
    return best(data, parameters)
