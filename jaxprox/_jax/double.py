"""Computes in double precision inside a program in which JAX allows only single."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxprox._jax import opaque, programs

T = TypeVar("T")
_ARITHMETIC = frozenset(
    "add add_any broadcast_in_dim concatenate conv_general_dilated convert_element_type copy "
    "cumsum div dot_general dynamic_slice dynamic_update_slice gather integer_pow mul neg pad "
    "reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub "
    "transpose jaxprox_relabel".split()
)


def in_double(fn: Callable[..., T], *arguments: Any) -> T:
    """`fn`, which may use float64 but must not return it. There is no derivative."""
    return opaque.call(fn, jax.lax.stop_gradient(arguments), x64=True)


def with_floats_as(dtype: Any, tree: T) -> T:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def widened(fn: Callable[..., Any], like: Any) -> Callable[[Any], Any]:
    """Inside `in_double`: a function for arrays `like` these, with its arithmetic in float64."""
    program, out = jax.make_jaxpr(fn, return_shape=True)(like)

    def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if (name := eqn.primitive.name) in programs.CALLS:
            return programs.evaluate(eqn.params[programs.CALLS[name]], operands, rule)
        if name not in _ARITHMETIC:
            pairs = zip(operands, eqn.invars, strict=True)
            return programs.bind(eqn, [_cast(a, programs.unplaced(v.aval).dtype) for a, v in pairs])
        params = {
            key: programs.rebuilt(_wide(p), rule, _wide_array) for key, p in eqn.params.items()
        }
        return programs.rebind(eqn, [_cast(a, float) for a in operands], params)

    def call(x: Any) -> Any:
        results = programs.evaluate(program, jax.tree.leaves(x), rule)
        return jax.tree.unflatten(jax.tree.structure(out), [_cast(a, float) for a in results])

    return call


def _wide(parameter: Any) -> Any:
    single = isinstance(parameter, np.dtype) and parameter == np.float32
    return np.dtype(float) if single else parameter


def _wide_array(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, _wide(aval.dtype))


def _cast(a: Any, dtype: Any) -> Any:
    return jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a
