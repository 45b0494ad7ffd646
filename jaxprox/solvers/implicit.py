"""Derivatives of a fixed point, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox._jax.closures import hoist
from jaxprox.solvers import loop
from jaxprox.solvers.solution import Status

_Map = Callable[[PyTree], PyTree]


def fixed_point(update: _Map, x: PyTree, momentum: Array, max_steps: int) -> PyTree:
    """`x`, differentiated as the solution of x = update(x) in whatever `update` closes over.

    The linear system dx = J dx + b is solved by the iteration that found x, linearised. That
    converges as fast as it did near x, needs no more memory, and asks only for curvature along the
    active entries, so wide matrices are no obstacle. If it fails, the derivative is NaN.
    """
    x, momentum = lax.stop_gradient((x, momentum))
    pure, parameters = hoist(update, x)

    @jax.custom_jvp
    def solution(parameters: list[Any], x: PyTree, momentum: Array) -> PyTree:
        return x

    @solution.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        parameters, momentum, x = primals[0], primals[2], solution(*primals)
        push = jax.jvp(lambda p: _branchless(pure, p, x), (parameters,), (tangents[0],))[1]
        # custom_linear_solve transposes only if every leaf depends on the tangents.
        nothing = _linalg.inner(jax.tree.map(jnp.zeros_like, push), push)
        push = jax.tree.map(lambda a: a + nothing.astype(a.dtype), push)
        jacobian = jax.linearize(lambda x: pure(parameters, x), x)[1]

        def solve(system: _Map, b: PyTree) -> PyTree:
            def advance(v: PyTree, _: Array) -> loop.Update:
                new = _linalg.subtract(v, _linalg.subtract(system(v), b))
                return loop.Update(new, new)

            out = loop.iterate(
                advance,
                jax.tree.map(jnp.zeros_like, b),
                b,
                jnp.ones_like(momentum),
                max_steps=max(max_steps, 10_000),
                tol=loop.default_tol(momentum.dtype),
                momentum=lambda _: momentum,
            )
            solved = out.status == Status.CONVERGED.value
            return _linalg.scaled(jnp.where(solved, 1.0, jnp.nan), out.x)

        dx = lax.custom_linear_solve(lambda v: _linalg.subtract(v, jacobian(v)), push, solve, solve)
        return x, dx

    return solution(parameters, x, momentum)


def _branchless(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)` with each `cond` as a selection, by mapping it over an axis of length one.

    A `cond` that is differentiated first and mapped afterwards cannot be transposed.
    """
    return jax.tree.map(lambda a: a[0], jax.vmap(fn)(*jax.tree.map(lambda a: a[None], args)))
