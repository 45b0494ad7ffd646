"""Two primitives that change derivatives and nothing else.

`custom_jvp` could do as much, but it takes longer to trace, and cannot count orders.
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


_exchange, _limit = _identity("exchange_derivatives"), _identity("limit_derivatives")


def with_second_rows_derivative(pair: Array) -> Array:
    """`pair[0]`, with the derivative of `pair[1]`."""
    return _exchange.bind(pair, axis=0)[0]


def up_to_order(order: int, a: Array, what: str) -> Array:
    """`a`. A derivative beyond this order raises an error that names `what`."""
    kinds = "first derivatives only" if order == 1 else f"derivatives up to order {order} only"
    refusal = f"{what} has {kinds}; for a higher one, take differences of those."
    return _limit.bind(a[None], axis=0, left=order, refusal=refusal)[0]


def _exchanged(primals: Any, tangents: Any, axis: int) -> tuple[Array, Array]:
    return _exchange.bind(*primals, axis=axis), jnp.flip(tangents[0], axis)


def _counted(
    primals: Any, tangents: Any, axis: int, left: int, refusal: str
) -> tuple[Array, Array]:
    if not left:
        raise NotImplementedError(refusal)
    out, (move,) = _limit.bind(*primals, axis=axis, left=left - 1, refusal=refusal), tangents
    return out, jnp.where(out == 0, move, move)  # Or the count would be dropped as unused.


ad.primitive_jvps[_exchange], ad.primitive_jvps[_limit] = _exchanged, _counted
