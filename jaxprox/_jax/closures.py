"""Turns what a function closes over into arguments, which custom derivatives need on every JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun

from jaxprox._jax import programs, reverse_rules


def hoist(
    fn: Callable[..., Any], *args: Any, forward: bool = False
) -> tuple[Callable[..., Any], list[Any]]:
    """Splits `fn` into a pure function of `(closed_over, *args)` and the arrays it closes over.

    Unlike `jax.closure_convert`, this lifts every array, whichever transformation it is under.
    With `forward`, a user's reverse rules get a forward derivative too.
    """
    closed, out = jax.make_jaxpr(fn, return_shape=True)(*args)
    closed = reverse_rules.made_forward(closed) if forward else closed
    jaxpr, structure = closed.jaxpr, jax.tree.structure(out)

    def pure(closed_over: list[Any], *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(jaxpr, closed_over, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, flat)

    return pure, list(map(for_custom_rule, closed.consts))


def as_pytree(fn: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`fn` for arguments like these, with the arrays that it closes over as its leaves."""
    pure, closed_over = hoist(fn, *args)
    # From JAX 0.12 on a program holds its constants, and JAX's caches would keep those tracers.
    return jax.tree_util.Partial(*hoist(pure, closed_over, *args), closed_over)


def without_dead_code(fn: Callable[[Any], Any], x: Any) -> Any:
    program, out = jax.make_jaxpr(fn, return_shape=True)(x)
    results = jaxpr_as_fun(programs.pruned(program))(*jax.tree.leaves(x))
    return jax.tree.unflatten(jax.tree.structure(out), results)


def without_derivative(fn: Callable[[], Any]) -> Any:
    """`fn()`, as a constant. Nothing in it is differentiated, not even what it closes over."""
    pure, closed_over = hoist(fn)
    return pure(jax.lax.stop_gradient(closed_over))


def traces(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether JAX can trace `fn`. A transformation of a user's function may lack a rule."""
    try:
        jax.eval_shape(fn, *args)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def for_custom_rule(a: Any) -> Any:
    """A NumPy array that `vmap` maps inside `jit` trips `custom_jvp`, until it has been copied."""
    return jnp.copy(a) if isinstance(a, jax.core.Tracer) else a
