"""Two primitives that change derivatives and nothing else.

`custom_jvp` could do as much, but JAX 0.10 forgets its rule inside a `scan` at second order, and
then returns a wrong number.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _identity(name: str) -> Primitive:
    """Under `vmap` it moves no axis, since XLA could not then drop the row that is not read."""
    primitive = Primitive(name)

    def mapped(operands: Any, axes: Any, axis: int, **options: Any) -> tuple[Array, int]:
        return primitive.bind(*operands, axis=axis + (axes[0] <= axis), **options), axes[0]

    primitive.def_impl(lambda a, **_: a)
    primitive.def_abstract_eval(lambda a, **_: a)
    mlir.register_lowering(primitive, lambda _, a, **__: [a])
    batching.primitive_batchers[primitive] = mapped
    return primitive


_exchange, _forbid = _identity("exchange_derivatives"), _identity("forbid_derivative")


def with_second_rows_derivative(pair: Array, refusal: str | None) -> Array:
    """`pair[0]`, with the derivative of `pair[1]`. A `refusal` is raised for any higher one."""
    return _exchange.bind(pair, axis=0, refusal=refusal)[0]


def forbid_derivative(a: Array, refusal: str) -> Array:
    return _forbid.bind(a[None], axis=0, refusal=refusal)[0]


def _exchanged(primals: Any, tangents: Any, axis: int, refusal: str | None) -> tuple[Array, Array]:
    out, moves = _exchange.bind(*primals, axis=axis, refusal=refusal), jnp.flip(tangents[0], axis)
    if refusal is not None:  # The derivative must read it, or it would be dropped as unused.
        moves = jnp.where(forbid_derivative(primals[0], refusal) == 0, moves, moves)
    return out, moves


def _refuse(primals: Any, tangents: Any, axis: int, refusal: str) -> None:
    raise NotImplementedError(refusal)


ad.primitive_jvps[_exchange], ad.primitive_jvps[_forbid] = _exchanged, _refuse
