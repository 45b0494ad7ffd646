"""A `vmap` that keeps its lanes on the last axis of every intermediate array.

`jax.vmap` moves them to the front whenever two operands disagree. A sweep then multiplies by the
Gram matrix from the right, and a CPU pads each row to the width of its registers. With the lanes
last nothing is padded, which saves a fifth of the time at 50 unknowns and 32 lanes.

No JAX needs it. A program that it does not suit runs under the plain `vmap`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxprox._jax import programs
from jaxprox._jax.programs import CALLS

_DIRECT = frozenset(
    "abs add and broadcast_in_dim convert_element_type copy div dot_general eq exp ge gt "
    "integer_pow is_finite le log log1p lt max min mul ne neg not or pow select_n sign sqrt "
    "square stop_gradient sub tanh".split()
)


class Value(NamedTuple):
    array: Array
    mapped: bool


def suits(program: ClosedJaxpr) -> bool:
    """Whether the program is only products and work on single entries."""
    return all(
        suits(eqn.params[CALLS[name]]) if name in CALLS else name in _DIRECT
        for eqn in program.jaxpr.eqns
        for name in [eqn.primitive.name]
    )


def evaluate(program: ClosedJaxpr, arguments: list[Value], n_lanes: int) -> list[Value]:
    """Runs a program that `suits`. A mapped value has one more axis, the last."""

    def wrapped(values: list[Any]) -> list[Value]:
        return [v if isinstance(v, Value) else Value(v, False) for v in values]

    def rule(eqn: JaxprEqn, operands: list[Any]) -> list[Value]:
        if (name := eqn.primitive.name) in CALLS:
            return evaluate(eqn.params[CALLS[name]], operands, n_lanes)
        return [_apply(eqn, wrapped(operands), n_lanes)]

    return wrapped(programs.evaluate(program, arguments, rule))


def spread(value: Value, n_lanes: int) -> Array:
    """The value in every lane."""
    if value.mapped:
        return value.array
    shape = jnp.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, n_lanes), range(len(shape)))


def _apply(eqn: JaxprEqn, operands: list[Value], n_lanes: int) -> Value:
    arrays, mapped = zip(*operands, strict=True)
    operation = functools.partial(eqn.primitive.bind, **eqn.params)
    if not any(mapped):
        return Value(operation(*arrays), False)
    if eqn.primitive.name != "dot_general":
        return Value(jax.vmap(operation, -1, -1)(*(spread(v, n_lanes) for v in operands)), True)
    form = mapped, [a.ndim for a in arrays], eqn.params["dimension_numbers"]
    if form == ((True, False), [2, 2], (((0,), (0,)), ((), ()))):  # x @ G becomes G.T @ x.
        operation = functools.partial(operation, dimension_numbers=(((1,), (0,)), ((), ())))
        return Value(operation(arrays[1].T, arrays[0]), True)
    return Value(jax.vmap(operation, [-1 if m else None for m in mapped], -1)(*arrays), True)
