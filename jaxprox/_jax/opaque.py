"""Calls that JAX must take whole, since it would spoil their operations one by one.

JAX 0.10 inlines a `custom_jvp` inside a user's `scan` once it has taken one derivative, so a second
would be silently wrong. And on every JAX, `jax.enable_x64` holds only while a function is traced,
so a later transformation would round its float64 to float32.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

T = TypeVar("T")
_FORGETS_RULES = jax.__version_info__ < (0, 12)


def with_rule(fn: Callable[..., T], rule: Callable[..., Any]) -> Callable[..., T]:
    """`jax.custom_jvp`, at every order. The rule is given symbolic zeros."""
    plain = jax.custom_jvp(fn)
    plain.defjvp(rule, symbolic_zeros=True)
    return (lambda *arguments: call(plain, arguments, False)) if _FORGETS_RULES else plain


def sparse_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` in the inputs that move. The derivative in another may be slow, or not finite."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

    def moved(new: dict[int, Any]) -> Any:
        return fn(*jax.tree.unflatten(structure, [new.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))


def call(fn: Callable[..., T], arguments: tuple[Any, ...], x64: bool) -> T:
    """`fn(*arguments)`, which must close over no traced value."""
    with _precision(x64):
        program, out = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*arguments)
    results = _CALLS[x64].bind(*jax.tree.leaves(arguments), call_jaxpr=program, x64=x64)
    return jax.tree.unflatten(jax.tree.structure(out), results)


def _precision(x64: bool) -> Any:
    return jax.enable_x64(True) if x64 else contextlib.nullcontext()


def _run(*arrays: Any, call_jaxpr: ClosedJaxpr, x64: bool) -> Any:
    with _precision(x64):
        return jaxpr_as_fun(call_jaxpr)(*arrays)


def _lower(context: Any, *arrays: Any, call_jaxpr: ClosedJaxpr, x64: bool) -> Any:
    if x64:  # An export passes its platform and its symbolic sizes as default integers.
        integer = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
        sizes = tuple(stablehlo.convert(integer, size) for size in context.dim_var_values)
        context = context.replace(dim_var_values=sizes)
    with _precision(x64):
        return mlir.lower_fun(_run)(context, *arrays, call_jaxpr=call_jaxpr, x64=x64)


def _mapped(arrays: Any, axes: Any, call_jaxpr: ClosedJaxpr, x64: bool) -> tuple[Any, list[int]]:
    out = call(jax.vmap(jaxpr_as_fun(call_jaxpr), tuple(axes)), arrays, x64)
    return out, [0] * len(out)


def _derivative(primals: Any, tangents: Any, call_jaxpr: ClosedJaxpr, x64: bool) -> Any:
    moves = [SymbolicZero(t.aval) if type(t) is ad.Zero else t for t in tangents]
    return sparse_jvp(jaxpr_as_fun(call_jaxpr), primals, moves)


def _primitive(name: str) -> Primitive:
    call = Primitive(name)
    call.multiple_results = True
    call.def_impl(_run)
    call.def_effectful_abstract_eval(
        lambda *_, call_jaxpr, x64: (call_jaxpr.out_avals, call_jaxpr.effects)
    )
    mlir.register_lowering(call, _lower)
    batching.primitive_batchers[call], ad.primitive_jvps[call] = _mapped, _derivative
    return call


_CALLS = {False: _primitive("jaxprox_whole"), True: _primitive("jaxprox_in_double")}
"""Two names, since the library's own passes over a program may inline the first."""
