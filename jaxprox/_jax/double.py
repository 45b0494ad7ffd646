"""Computes in double precision inside a program in which JAX allows only single."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxprox._jax import opaque, programs
from jaxprox._jax.tracing import Program, Traced

T = TypeVar("T")
_ARITHMETIC = frozenset(
    "add add_any broadcast_in_dim concatenate conv_general_dilated convert_element_type copy "
    "cumsum div dot_general dynamic_slice dynamic_update_slice gather integer_pow mul neg pad "
    "reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub "
    "transpose jaxprox_relabel abs and complex conj cos cosh eq exp expm1 fft ge gt imag iota le "
    "log log1p logistic lt max min ne not or pow real reduce_max reduce_window_sum rem rsqrt sign "
    "sin sinh sqrt square tanh".split()
)
"""The primitives that take any precision."""


def in_double(fn: Callable[..., T], *arguments: Any) -> T:
    """`fn`, which may use float64 but must not return it. There is no derivative."""
    return opaque.call(fn, jax.lax.stop_gradient(arguments), x64=True)


def with_floats_as(dtype: Any, tree: T) -> T:
    """Its complex arrays get that precision too."""
    return jax.tree.map(lambda a: a.astype(_in_precision(dtype, a.dtype)), tree)


def can_widen(tree: Any) -> bool:
    """Whether all the arithmetic of its users' functions would be in float64."""
    found = (a.program.digest for a in jax.tree.leaves(tree, _is_function) if _is_function(a))
    return all(d.primitives <= _ARITHMETIC | {"jit"} and not d.on_a_mesh for d in found)


def in_float64(tree: T) -> T:
    """Inside `in_double`: its arrays, and its users' functions."""

    def one(a: Any) -> Any:
        a = with_floats_as(float, a)
        return Traced(_wide_program(a.program), a.values) if _is_function(a) else a

    return jax.tree.map(one, tree, is_leaf=_is_function)


def widened(fn: Callable[..., Any], like: Any) -> Callable[[Any], Any]:
    """Inside `in_double`: a function for arrays `like` these, with its arithmetic in float64."""
    program, out = jax.make_jaxpr(fn, return_shape=True)(like)
    return lambda x: jax.tree.unflatten(jax.tree.structure(out), _run(program, *jax.tree.leaves(x)))


def _wide_program(program: Program) -> Program:
    run = functools.partial(_run, program.jaxpr)
    jaxpr = jax.make_jaxpr(run)(*map(_wide_array, program.jaxpr.in_avals))
    return Program((program.key, "wide"), program.outputs, jaxpr)


def _run(program: Any, *arguments: Any) -> list[Any]:
    return [_cast(a, float) for a in programs.evaluate(program, arguments, _rule)]


def _rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if (name := eqn.primitive.name) in programs.CALLS:
        return programs.evaluate(eqn.params[programs.CALLS[name]], operands, _rule)
    if name not in _ARITHMETIC:
        pairs = zip(operands, eqn.invars, strict=True)
        return programs.bind(eqn, [_cast(a, programs.unplaced(v.aval).dtype) for a, v in pairs])
    params = {key: programs.rebuilt(_wide(p), _rule, _wide_array) for key, p in eqn.params.items()}
    return programs.rebind(eqn, [_cast(a, float) for a in operands], params)


def _is_function(a: Any) -> bool:
    return isinstance(a, Traced)


def _wide(parameter: Any) -> Any:
    return _in_precision(float, parameter) if isinstance(parameter, np.dtype) else parameter


def _wide_array(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, _wide(aval.dtype))


def _cast(a: Any, dtype: Any) -> Any:
    own = jnp.result_type(a)
    return jnp.asarray(a, _in_precision(dtype, own)) if jnp.issubdtype(own, jnp.inexact) else a


def _in_precision(precision: Any, dtype: np.dtype) -> np.dtype:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return np.promote_types(precision, np.complex64)
    return np.dtype(precision) if jnp.issubdtype(dtype, jnp.floating) else dtype
