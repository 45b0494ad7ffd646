"""Derivatives of a solution, by the implicit function theorem.

A fixed point x = T(x) moves by dx, where (1 - T') dx is the move of T(x) at fixed x. That system is
solved with a checked residual. Where it fails, or x is no fixed point, the derivative is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.autodiff import sparse_jvp, with_derivative_of
from jaxprox._jax.batching import branchless
from jaxprox._jax.closures import hoist
from jaxprox._jax.linearize import by_autodiff
from jaxprox.solvers import engine, faces, krylov, loop
from jaxprox.solvers.krylov import Map
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import Status

_LONGEST_SOLVE = 5000


def of_iteration(
    iteration: loop.Iteration,
    x: PyTree,
    converged: Array,
    solve: Callable[..., Array] | None = None,
) -> PyTree:
    """`x`, as the fixed point of any iteration, in whatever that closes over."""
    c = Coordinates(x)
    gradient, shrink = c.wrap(iteration.gradient), c.wrap(iteration.shrink)
    x = attach(
        solve or _by_bicgstab, lambda x: iteration.step * gradient(x), shrink, c.flat(x), converged
    )
    return c.tree(x)


def of_minimiser(problem: Problem, out: engine.State) -> Array:
    """The same with a prox, whose symmetry allows the solver of the Newton step."""
    gradient, scales = (
        problem.coordinates.wrap(problem.objective.gradient),
        problem.positive(out.diagonal),
    )
    # A fixed point stays one at a shorter step, which keeps it clear of the prox's jumps.
    steps = jnp.minimum(out.plan.factor, 1) / 2 * problem.steps(scales)

    def scaled_gradient(x: Array) -> Array:
        """A new gradient's rounding could put a zero entry past its threshold."""
        return steps * with_derivative_of(out.slope, gradient(x))

    converged, extras = out.status == Status.CONVERGED.value, (steps, jnp.sqrt(scales))
    return attach(
        _by_newton, scaled_gradient, lambda u: problem.prox(u, steps), out.x, converged, *extras
    )


def _by_bicgstab(scaled_gradient: Map, shrink: Map, x: Array, rhs: Array) -> Array:
    def solve(matrix: Map, b: Array) -> Array:
        def roughly(r: Array) -> krylov.Solved:
            return krylov.bicgstab(matrix, r, _target(r), jnp.int32(_LONGEST_SOLVE))

        return krylov.refined(matrix, roughly, b, jnp.ones_like(b))

    matrix = loop.Iteration(scaled_gradient, shrink, jnp.ones((), x.dtype)).linearised(x)
    return lax.custom_linear_solve(matrix, rhs, solve, solve)


def _by_newton(
    scaled_gradient: Map, shrink: Map, x: Array, rhs: Array, steps: Array, root: Array
) -> Array:
    at_x, linear = by_autodiff(scaled_gradient, x)
    face = faces.Face(jax.linearize(shrink, x - at_x)[1], steps, root)

    def hessian(v: Array) -> Array:
        return linear(v) / steps

    def solve(matrix: Map, b: Array) -> Array:
        system = faces.System(face, hessian, jnp.bool(True))
        limit, radius = jnp.int32(_LONGEST_SOLVE), jnp.full((), jnp.inf, b.dtype)
        return krylov.refined(
            matrix, lambda r: system.solve(r, _target(r), limit, radius), b, 1 / root
        )

    b = face.jacobian(rhs / steps - hessian(rhs)) / root
    w = lax.custom_linear_solve(face.matrix(hessian, 0.0), b, solve, symmetric=True)
    return rhs + face.move(w)


def _target(r: Array) -> Array:
    return float(jnp.finfo(r.dtype).eps) ** 0.6 * krylov.length(r)


def attach(
    solve: Callable[..., Array],
    scaled_gradient: Map,
    shrink: Map,
    x: Array,
    converged: Array,
    *extras: Array,
) -> Array:
    """`x`, differentiated as the solution of x = shrink(x - scaled_gradient(x))."""
    x, extras = lax.stop_gradient((x, extras))
    (pure_gradient, data), (pure_shrink, parameters) = hoist(scaled_gradient, x), hoist(shrink, x)

    @jax.custom_jvp
    def solution(inputs: Any, x: Array, one_or_nan: Array, extras: Any) -> Array:
        return x

    @partial(solution.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        (inputs, _, one_or_nan, extras), x = primals, solution(*primals)

        def maps(inputs: Any) -> tuple[Map, Map]:
            return (
                partial(branchless, pure_gradient, inputs[0]),
                partial(branchless, pure_shrink, inputs[1]),
            )

        def update(inputs: Any) -> Array:
            scaled_gradient, shrink = maps(inputs)
            return shrink(x - scaled_gradient(x))

        rhs = sparse_jvp(update, (inputs,), (tangents[0],))[1]
        return x, one_or_nan * solve(*maps(inputs), x, rhs, *extras)

    return solution((data, parameters), x, jnp.where(converged, 1, jnp.nan).astype(x.dtype), extras)
