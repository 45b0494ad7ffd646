"""A run of ADMM iterations at one coupling. They differ in how x moves.

Each iteration lowers the augmented Lagrangian in x, takes the prox in z, and moves the multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry
from jaxprox._jax.batching import largest_in_any_lane
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import Solved, conjugate_gradients
from jaxprox.solvers.splitting import line_search
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split

_ROUGH, _CAREFUL = 0.3, 0.01
"""How far conjugate gradients lower the residual: as a rule, and in a sweep's last iteration."""
_MOST_PRODUCTS = 100


class Sweep(NamedTuple):
    prox: Callable[[Array, Array], Array]
    couplings: Array
    relaxation: Array | float
    length: Array | int
    max_steps: Array


_Move = Callable[[Array, Carry, Array, Array, Array], tuple[Array, Carry, Array]]
"""Given x, its own state, the coupling term's gradient, whether it is the last, and the steps
left, it returns x, that state, and the steps that it took."""


def run(problem: Split, metric: Metric, start: Iterate, sweep: Sweep) -> Iterate:
    if not (problem.differences and problem.objective.quadratic):
        return by_conjugate_gradients(problem, metric, start, sweep)
    return lax.cond(
        largest_in_any_lane(~metric.convolution),
        lambda: by_conjugate_gradients(problem, metric, start, sweep),
        lambda: _by_fourier(problem, metric, start, sweep),
    )


def by_conjugate_gradients(problem: Split, metric: Metric, start: Iterate, sweep: Sweep) -> Iterate:
    preconditioner = metric.preconditioner(problem, sweep.couplings)

    def move(
        x: Array, gradient: Array, coupling_gradient: Array, last: Array, left: Array
    ) -> Carry:
        hessian = problem.hessian(x)

        def matrix(d: Array) -> tuple[Array, Array]:
            product = hessian(d)
            return product + problem.adjoint(sweep.couplings * problem.times(d)), product

        b = -gradient - coupling_gradient
        forcing = jnp.where(last, _CAREFUL, _ROUGH).astype(x.dtype)
        out = conjugate_gradients(
            matrix, b, forcing, jnp.minimum(_MOST_PRODUCTS, left), None, preconditioner
        )
        if problem.objective.quadratic:
            return x + out.x, gradient + out.image, jnp.maximum(out.products, 1)
        return *_shortened(problem, x, gradient, b, out), jnp.maximum(out.products, 1)

    return _repeat(problem, start, sweep, move, problem.gradient(start.x))


def _by_fourier(problem: Split, metric: Metric, start: Iterate, sweep: Sweep) -> Iterate:
    """For a Hessian that is a convolution, one pair of Fourier transforms moves x.

    Differences that wrap around are at least as stiff as ours, so the move never overshoots.
    """
    _, gains, fourier = metric.preconditioner(problem, sweep.couplings)
    level, first = metric.diagonal[0], fourier.forward(problem.gradient(start.x))

    def move(x: Array, gradient: Array, coupling_gradient: Array, *_: Array) -> Carry:
        change = (gradient + fourier.forward(coupling_gradient)) * gains.astype(first.dtype)
        gradient -= change * metric.spectrum.astype(first.dtype)
        return x - fourier.inverse(change) / level, gradient, jnp.int32(1)

    return _repeat(problem, start, sweep, move, first)


def _repeat(problem: Split, start: Iterate, sweep: Sweep, move: _Move, state: Carry) -> Iterate:
    couplings, steps = sweep.couplings, 1 / sweep.couplings

    def advance(carry: Carry) -> Carry:
        x, state, z, v, used, count = carry
        coupling_gradient = problem.adjoint(couplings * (v + (problem.transform(x) - z)))
        x, state, taken = move(
            x, state, coupling_gradient, count == sweep.length - 1, sweep.max_steps - used
        )
        u = z + sweep.relaxation * (problem.transform(x) - z) + v
        z = sweep.prox(u, steps)
        return x, state, z, u - z, used + taken, count + 1

    first = start.x, state, start.z, steps * start.y, start.steps, jnp.int32(0)
    x, _, z, v, used, _ = lax.while_loop(
        lambda carry: (carry[5] < sweep.length) & (carry[4] < sweep.max_steps), advance, first
    )
    return start._replace(x=x, z=z, y=couplings * v, steps=used)


def _shortened(
    problem: Split, x: Array, gradient: Array, b: Array, out: Solved
) -> tuple[Array, Array]:
    """Shortens the move if the loss curves along it by much more than its Hessian said."""
    d = out.x
    descent, predicted, size = sums(b * d, out.image * d, jnp.abs(gradient * d))

    def rise(t: Array) -> tuple[Array, Array, Array]:
        new = problem.gradient(x + t * d)
        return (
            sums((new - gradient) * d)[0] + t * (descent - predicted),
            16 * problem.eps * size,
            new,
        )

    share, gradient = line_search.search(rise, descent, jnp.ones_like(descent), gradient)
    return x + share * d, gradient
