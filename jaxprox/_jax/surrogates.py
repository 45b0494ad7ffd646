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
    """Its operand's first axis stays first under `vmap`."""
    primitive = Primitive(name)

    def mapped(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
        return primitive.bind(jnp.moveaxis(operands[0], axes[0], 1), **options), 1

    primitive.def_impl(lambda a, **_: a)
    primitive.def_abstract_eval(lambda a, **_: a)
    mlir.register_lowering(primitive, lambda _, a, **__: [a])
    batching.primitive_batchers[primitive] = mapped
    return primitive


_exchange, _forbid = _identity("exchange_derivatives"), _identity("forbid_derivative")


def with_second_rows_derivative(pair: Array, refusal: str | None) -> Array:
    """`pair[0]`, with the derivative of `pair[1]`. A `refusal` is raised for any higher one."""
    return _exchange.bind(pair, refusal=refusal)[0]


def forbid_derivative(a: Array, refusal: str) -> Array:
    return _forbid.bind(a[None], refusal=refusal)[0]


def _exchanged(primals: Any, tangents: Any, refusal: str | None) -> tuple[Array, Array]:
    out, moves = _exchange.bind(*primals, refusal=refusal), tangents[0][::-1]
    if refusal is not None:  # The derivative must read it, or it would be dropped as unused.
        moves = jnp.where(forbid_derivative(primals[0], refusal) == 0, moves, moves)
    return out, moves


def _refuse(primals: Any, tangents: Any, refusal: str) -> None:
    raise NotImplementedError(refusal)


ad.primitive_jvps[_exchange], ad.primitive_jvps[_forbid] = _exchanged, _refuse
