"""Reads, runs and rebuilds jaxprs. It works on every JAX."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]
"""Gives an equation's results from its operands."""

CALLS = {"jit": "jaxpr"} | dict.fromkeys(
    ["custom_jvp_call", "custom_vjp_call", "jaxprox_whole", "jaxprox_by_platform"], "call_jaxpr"
)
"""The primitives that only call a jaxpr, and the parameter that holds it."""


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def largest_array(jaxpr: Jaxpr) -> int:
    """The number of entries in the largest array that the program computes."""
    shapes = (getattr(v.aval, "shape", ()) for eqn in equations(jaxpr) for v in eqn.outvars)
    return max(map(math.prod, shapes), default=1) or 1


def largest_mapped(jaxpr: Jaxpr, mapped: Sequence[bool]) -> tuple[int, list[bool]]:
    """The same among the arrays that `vmap` would map, and which outputs those are.

    It does not look inside a function that has its own rule for `vmap`.
    """
    size, marked = 1, {v for v, flag in zip(jaxpr.invars, mapped, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in marked for v in atoms]

    for eqn in jaxpr.eqns:
        if not any(inputs := flags(eqn.invars)):
            continue
        inside, outputs = 1, [True] * len(eqn.outvars)
        if (name := eqn.primitive.name) in CALLS:
            inside, outputs = largest_mapped(eqn.params[CALLS[name]].jaxpr, inputs)
        elif name != "custom_vmap_call":
            inside = max(map(largest_array, jaxprs_in_params(eqn.params)), default=1)
        new = [v for v, flag in zip(eqn.outvars, outputs, strict=True) if flag]
        size = max([size, inside, *(math.prod(getattr(v.aval, "shape", ())) for v in new)])
        marked.update(new)
    return size, flags(jaxpr.outvars)


def pruned(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program without what its outputs do not need, so that no transformation traces that."""
    jaxpr = dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), instantiate=True)[0]
    return ClosedJaxpr(jaxpr, program.consts)


def bind(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """The `Rule` that changes nothing."""
    with eqn.ctx.manager:
        return rebind(eqn, operands, eqn.params)


def rebind(eqn: JaxprEqn, operands: Sequence[Any], params: dict[str, Any]) -> Sequence[Any]:
    out = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(params))
    return out if eqn.primitive.multiple_results else [out]


def evaluate(
    program: ClosedJaxpr, arguments: Sequence[Any], rule: Rule, consts: Sequence[Any] | None = None
) -> list[Any]:
    jaxpr, inputs = program.jaxpr, [*(program.consts if consts is None else consts), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def rebuilt(parameter: Any, rule: Rule, retype: Callable[[Any], Any] = lambda aval: aval) -> Any:
    """Traces each jaxpr in an equation's parameter again, through `rule`."""
    if isinstance(parameter, ClosedJaxpr):  # The same class as Jaxpr in JAX 0.12.
        trace = jax.make_jaxpr(lambda *arguments: evaluate(parameter, arguments, rule))
        return trace(*map(retype, parameter.in_avals))
    if isinstance(parameter, Jaxpr) and not parameter.constvars:
        return rebuilt(ClosedJaxpr(parameter, ()), rule, retype).jaxpr
    if isinstance(parameter, tuple) and any(isinstance(p, ClosedJaxpr) for p in parameter):
        parts = (rebuilt(p, rule, retype) for p in parameter)
        return type(parameter)(*parts) if hasattr(parameter, "_fields") else tuple(parts)
    return parameter


def unplaced(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
