"""Derivatives of a solution, by the implicit function theorem.

A fixed point x = T(x) moves by dx, where (1 - T') dx is the move of T(x) at fixed x. That system is
solved with a checked residual. Where it fails, or x is no fixed point, the derivative is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._arrays import Carry, norm
from jaxprox._inputs import PyTree
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.batching import branchless
from jaxprox._jax.closures import hoist
from jaxprox._jax.linearize import by_autodiff, linearize
from jaxprox._jax.opaque import sparse_jvp, with_rule
from jaxprox.linalg import krylov
from jaxprox.linalg.krylov import Map
from jaxprox.solvers import progress
from jaxprox.solvers.methods.newton.system import Face, System
from jaxprox.solvers.penalised import Penalised

_LONGEST_SOLVE, _LARGEST_FACTOR = 5000, 512
_MOST_REPEATS = 20_000


def linearised(scaled_gradient: Map, shrink: Map, x: PyTree) -> Map:
    """1 - T' for T(x) = shrink(x - scaled_gradient(x)), so that a small curvature cannot cancel."""
    move, hessian = linearize(scaled_gradient, x)
    jacobian = linearize(shrink, optax.tree.sub(x, move))[1]
    return lambda v: optax.tree.add(optax.tree.sub(v, jacobian(v)), jacobian(hessian(v)))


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


def by_bicgstab(scaled_gradient: Map, shrink: Map, x: Array, rhs: Array) -> Array:
    def solve(matrix: Map, b: Array) -> Array:
        def roughly(r: Array) -> krylov.Solved:
            return krylov.bicgstab(
                matrix, r, _forcing(r) * krylov.length(r), jnp.int32(_LONGEST_SOLVE)
            )

        return krylov.refined(matrix, roughly, b, jnp.ones_like(b))

    return lax.custom_linear_solve(linearised(scaled_gradient, shrink, x), rhs, solve, solve)


def by_repeating(
    _: Map, step: Map, x: Array, rhs: Array, count: int | None = None, tol: float | None = None
) -> Array:
    """Repeats the linearised step until its first `count` entries settle, as the method itself did.

    Krylov methods break down where a part of the state is not unique. In reverse such a part may
    even grow at a steady rate, which no derivative sees. So it is the rate that must settle.
    """
    eps, jacobian = float(jnp.finfo(rhs.dtype).eps), linearize(step, x)[1]

    def solve(may_drift: bool, matrix: Map, b: Array) -> Array:
        def advance(state: Carry) -> Carry:
            old, old_rate, streak, steps = state
            length = progress.window(steps)
            new = lax.fori_loop(0, length, lambda _, a: a + (b - matrix(a)), old)
            rate, steps = (new - old)[:count] / length.astype(b.dtype), steps + length
            size = jnp.maximum(norm(new[:count]), norm(b) / 64) / steps.astype(b.dtype)
            steady = norm(rate - old_rate) <= (tol or eps**0.6) * size
            steady &= may_drift | (norm(rate) <= (tol or eps**0.4) * size)
            return new, rate, jnp.where(steady, streak + 1, 0), steps

        def unsettled(state: Carry) -> Array:
            return (state[2] < 2) & (state[3] < _MOST_REPEATS) & jnp.isfinite(state[1]).all()

        first = jnp.zeros_like(b), b[:count], jnp.int32(0), jnp.int32(0)
        out, _, streak, _ = lax.while_loop(unsettled, advance, first)
        return jnp.where(streak == 2, out, jnp.nan)

    solvers = partial(solve, False), partial(solve, count is None)
    return lax.custom_linear_solve(lambda v: v - jacobian(v), rhs, *solvers)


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
