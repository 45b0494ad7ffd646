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
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.batching import branchless
from jaxprox._jax.closures import hoist
from jaxprox._jax.linearize import by_autodiff
from jaxprox._jax.opaque import sparse_jvp, with_rule
from jaxprox.linalg import krylov
from jaxprox.linalg.krylov import Map
from jaxprox.solvers.newton.system import Face, System
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.proximal_gradient.iteration import Iteration

_LONGEST_SOLVE, _LARGEST_FACTOR = 5000, 512


def of_iteration(
    iteration: Iteration,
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


def of_minimiser(
    gradient: Map,
    penalty: Penalised,
    x: Array,
    slope: Array,
    scales: Array,
    factor: Array,
    converged: Array,
) -> Array:
    """The same with a prox, whose symmetry allows the solver of the Newton step."""
    # A fixed point stays one at a shorter step, which keeps it clear of the prox's jumps.
    steps = jnp.minimum(factor, 1) / 2 * penalty.steps(scales)

    def scaled_gradient(x: Array) -> Array:
        """A new gradient's rounding could put a zero entry past its threshold."""
        return steps * with_derivative_of(slope, gradient(x))

    extras = steps, jnp.sqrt(scales)
    return attach(
        _by_newton, scaled_gradient, lambda u: penalty.prox(u, steps), x, converged, *extras
    )


def _by_bicgstab(scaled_gradient: Map, shrink: Map, x: Array, rhs: Array) -> Array:
    def solve(matrix: Map, b: Array) -> Array:
        def roughly(r: Array) -> krylov.Solved:
            return krylov.bicgstab(
                matrix, r, _forcing(r) * krylov.length(r), jnp.int32(_LONGEST_SOLVE)
            )

        return krylov.refined(matrix, roughly, b, jnp.ones_like(b))

    matrix = Iteration(scaled_gradient, shrink, jnp.ones((), x.dtype)).linearised(x)
    return lax.custom_linear_solve(matrix, rhs, solve, solve)


def _by_newton(
    scaled_gradient: Map, shrink: Map, x: Array, rhs: Array, steps: Array, root: Array
) -> Array:
    at_x, linear = by_autodiff(scaled_gradient, x)
    face = Face(jax.linearize(shrink, x - at_x)[1], steps, root)

    def hessian(v: Array) -> Array:
        return linear(v) / steps

    def solve(matrix: Map, b: Array) -> Array:
        system = System(face, hessian, _LARGEST_FACTOR)
        system.factorise(True)
        roughly = partial(system.solve, forcing=_forcing(b), limit=_LONGEST_SOLVE)
        return krylov.refined(matrix, roughly, b, 1 / root)

    b = face.jacobian(rhs / steps - hessian(rhs)) / root
    w = lax.custom_linear_solve(face.matrix(hessian, 0.0), b, solve, symmetric=True)
    return rhs + face.move(w)


def _forcing(b: Array) -> float:
    return float(jnp.finfo(b.dtype).eps) ** 0.6


def attach(
    solve: Callable[..., Array],
    scaled_gradient: Map,
    shrink: Map,
    x: Array,
    converged: Array,
    *extras: PyTree,
) -> Array:
    """`x`, differentiated as the solution of x = shrink(x - scaled_gradient(x))."""
    x, extras = lax.stop_gradient((x, extras))
    (pure_gradient, data), (pure_shrink, parameters) = (
        hoist(fn, x, forward=True) for fn in (scaled_gradient, shrink)
    )

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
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

    solution = with_rule(lambda inputs, x, one_or_nan, extras: x, derivative)
    return solution((data, parameters), x, jnp.where(converged, 1, jnp.nan).astype(x.dtype), extras)
