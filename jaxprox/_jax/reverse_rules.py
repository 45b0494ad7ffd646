"""Gives a user's `custom_vjp` a forward derivative, which Newton steps and implicit ones need.

It is the transpose of the reverse rule. A rule that JAX cannot transpose is left as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxprox._jax import programs


def made_forward(program: ClosedJaxpr) -> ClosedJaxpr:
    return programs.rebuilt(program, _rule) if has_one(program.jaxpr) else program


def has_one(jaxpr: Any) -> bool:
    return any(eqn.primitive.name == "custom_vjp_call" for eqn in programs.equations(jaxpr))


def _rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if eqn.primitive.name == "custom_vjp_call":
        return _with_forward_rule(eqn, operands)
    if eqn.primitive.name.startswith("custom_") or not any(
        map(has_one, jaxprs_in_params(eqn.params))
    ):
        return programs.bind(eqn, operands)
    params = {key: programs.rebuilt(p, _rule) for key, p in eqn.params.items()}
    return programs.rebind(eqn, operands, params)


def _with_forward_rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    moving = [
        i
        for i, a in enumerate(operands)
        if i >= eqn.params["num_consts"] and jnp.issubdtype(jax.typeof(a).dtype, jnp.inexact)
    ]

    def transposed(primals: Sequence[Any], tangents: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
            new = dict(zip(moving, moved, strict=True))
            return list(programs.bind(eqn, [new.get(i, a) for i, a in enumerate(primals)]))

        out, pullback = jax.vjp(call, *(primals[i] for i in moving))
        return out, jax.linear_transpose(pullback, out)(tuple(tangents))[0]

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
        """The user's rule may call the function again, so it needs the same treatment."""
        moves = [tangents[i] for i in moving]
        return _run_forward(transposed, list(primals), moves)

    try:
        jax.eval_shape(transposed, operands, [operands[i] for i in moving])
    except Exception:  # Each operation that has no transpose fails in a way of its own.
        return programs.bind(eqn, operands)
    function = jax.custom_jvp(jaxpr_as_fun(eqn.params["call_jaxpr"]))
    function.defjvp(derivative)
    return function(*operands)


def _run_forward(fn: Callable[..., Any], *arguments: Any) -> Any:
    program, out = jax.make_jaxpr(fn, return_shape=True)(*arguments)
    results = programs.evaluate(program, jax.tree.leaves(arguments), _rule)
    return jax.tree.unflatten(jax.tree.structure(out), results)
