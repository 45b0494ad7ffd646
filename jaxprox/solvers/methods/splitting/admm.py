"""The alternating direction method of multipliers, which adapts its coupling as it goes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxprox._arrays import Carry, int32, norm
from jaxprox._jax.batching import largest_in_any_lane
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import scan, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import Solved, conjugate_gradients
from jaxprox.solvers import driver, progress
from jaxprox.solvers.methods.splitting import certificate, line_search
from jaxprox.solvers.methods.splitting.metric import Metric
from jaxprox.solvers.methods.splitting.split import Iterate, Split
from jaxprox.solvers.penalised import DELTAS
from jaxprox.solvers.problem import Settings

_OVERRELAXATION, _CAUTIOUS = 1.8, 1.5
"""For a convex penalty, and for another."""
_GRACE = 400
"""Iterations in which a penalty that is not convex may wander, to find a better minimum."""
_STAGE_LENGTH = 60
_WITHOUT_A_LOSS = 4.0
"""A factor on the coupling, chosen on basis pursuit with Gaussian and cosine matrices."""
_ROUGH, _CAREFUL = 0.3, 0.01
"""How far conjugate gradients lower the residual: as a rule, and in a sweep's last iteration."""
_MOST_PRODUCTS = 100


class _State(NamedTuple):
    point: Iterate
    moves: progress.Moves
    least_primal_residual: Array
    floor: Array
    """Under the coupling. It rises while a nonconvex penalty keeps the iterates cycling."""
    iterations: Array
    """The steps count the products inside them."""


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    xp = problem.xp
    convex = problem.penalised.eta == 0
    factor = xp.where(settings.accelerate, xp.where(convex, _OVERRELAXATION, _CAUTIOUS), 1).astype(
        problem.dtype
    )

    def advance(s: _State, left: Array) -> _State:
        old, length = s.point, progress.window(s.iterations)
        couplings = metric.couplings(problem, old.coupling)
        limit = old.steps + left
        sweep = Sweep(problem.penalised.prox, couplings, factor, length, limit)
        new = _swept(problem, metric, old, sweep)
        gradient, whole = problem.gradient(new.x), new.steps < limit
        norms = metric.norms(new.x, gradient)
        moves = s.moves.then(norms.of_move(new.x - old.x))
        primal_residual = norms.of_residual(problem.transform(new.x) - new.z)
        used = metric.in_effect(problem, couplings)
        # The multiplier holds the rounding of L x, times the coupling.
        rounding = 8 * problem.eps * used.max()
        dual_residual = norms.of_gradient(gradient + problem.adjoint(new.y)) - rounding
        error = xp.maximum(moves.distance, xp.maximum(primal_residual, dual_residual))

        stuck = primal_residual > 0.8 * s.least_primal_residual
        stuck &= primal_residual > xp.maximum(settings.tol, moves.last / 8)
        cycling = stuck & (s.iterations > _GRACE)
        floor = xp.where(cycling & (problem.etas > 0), 2 * used, s.floor)
        balanced = xp.where(problem.etas < np.inf, _balanced(problem, metric, old, new, used), used)
        status = progress.verdict(moves, error, settings.tol, whole)
        new = new._replace(
            coupling=xp.clip(xp.maximum(balanced, floor), problem.eps**0.75, problem.eps**-0.5),
            status=certificate.confirmed(status, problem, metric, new, settings.tol),
            residual=moves.last,
        )
        least = xp.minimum(primal_residual, s.least_primal_residual)
        return _State(new, moves, least, floor, s.iterations + length)

    unknown = xp.full((), np.inf, problem.dtype)
    moves, floor = progress.no_moves(unknown), 0 * start.coupling
    first = _State(start, moves, unknown, floor, int32(0))
    return driver.iterate(advance, first, settings.max_steps, lambda s: s.point).point


def first_stage(problem: Split, metric: Metric, start: Iterate, max_steps: Array) -> Iterate:
    """Iterations with the continuous stand-in for a penalty that jumps."""
    c, couplings = problem.penalised.coordinates, metric.couplings(problem, start.coupling)
    prox = problem.penalised.stand_in(1 / couplings)

    def run(point: Iterate, delta: Array) -> tuple[Iterate, None]:
        sweep = Sweep(functools.partial(prox, delta), couplings, 1.0, _STAGE_LENGTH, max_steps // 2)
        return _by_conjugate_gradients(problem, metric, point, sweep), None

    return scan(run, start, problem.xp.array(DELTAS, c.dtype))[0]


def _balanced(problem: Split, metric: Metric, old: Iterate, new: Iterate, coupling: Array) -> Array:
    """Halfway to the coupling at which the primal and the dual residuals would have been alike.

    It is lower if x moves where the loss is flat, since there the coupling is all that holds x
    back. The exponent and the factor for that were chosen on images.
    """
    xp = problem.xp
    root, move = xp.sqrt(metric.weights), new.x - old.x
    dual, primal = (
        xp.stack(list(map(norm, problem.parts(change))))
        for change in ((new.y - old.y) / root, (new.z - old.z) * root)
    )
    move /= norm(move * xp.sqrt(metric.diagonal))
    if problem.objective.is_absent:  # Unequal couplings would slow conjugate gradients.
        dual, primal = norm(dual), norm(primal)
        wanted = _WITHOUT_A_LOSS * dual / primal
    else:
        curvature = xp.fmax(xp.fmin((move * problem.hessian(new.x)(move)).sum(), 1), 1e-3)
        wanted = 2.5 * xp.cbrt(curvature) * xp.sqrt(dual / primal)
    wanted = xp.where(dual + primal > 0, wanted, coupling)
    return coupling * xp.clip(xp.sqrt(wanted / coupling), 1 / 3, 3)


class Sweep(NamedTuple):
    prox: Callable[[Array, Array], Array]
    couplings: Array
    relaxation: Array | float
    length: Array | int
    max_steps: Array


_Move = Callable[[Array, Carry, Array, Array, Array], tuple[Array, Carry, Array]]
"""Given x, its own state, the coupling term's gradient, whether it is the last, and the steps
left, it returns x, that state, and the steps that it took."""


def _swept(problem: Split, metric: Metric, start: Iterate, sweep: Sweep) -> Iterate:
    if is_eager() or not (problem.differences and problem.objective.quadratic):
        return _by_conjugate_gradients(problem, metric, start, sweep)
    return lax.cond(
        largest_in_any_lane(~metric.convolution),
        lambda: _by_conjugate_gradients(problem, metric, start, sweep),
        lambda: _by_fourier(problem, metric, start, sweep),
    )


def _by_conjugate_gradients(
    problem: Split, metric: Metric, start: Iterate, sweep: Sweep
) -> Iterate:
    xp = problem.xp
    preconditioner = metric.preconditioner(problem, sweep.couplings)

    def move(
        x: Array, gradient: Array, coupling_gradient: Array, last: Array, left: Array
    ) -> Carry:
        hessian = problem.hessian(x)

        def matrix(d: Array) -> tuple[Array, Array]:
            product = hessian(d)
            return product + problem.adjoint(sweep.couplings * problem.times(d)), product

        b = -gradient - coupling_gradient
        forcing = xp.where(last, _CAREFUL, _ROUGH).astype(x.dtype)
        out = conjugate_gradients(
            matrix, b, forcing, xp.minimum(_MOST_PRODUCTS, left), None, preconditioner
        )
        if problem.objective.quadratic:
            return x + out.x, gradient + out.image, xp.maximum(out.products, 1)
        return *_shortened(problem, x, gradient, b, out), xp.maximum(out.products, 1)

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
        return x - fourier.inverse(change) / level, gradient, int32(1)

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

    first = start.x, state, start.z, steps * start.y, start.steps, int32(0)
    x, _, z, v, used, _ = while_loop(
        lambda carry: (carry[5] < sweep.length) & (carry[4] < sweep.max_steps), advance, first
    )
    return start._replace(x=x, z=z, y=couplings * v, steps=used)


def _shortened(
    problem: Split, x: Array, gradient: Array, b: Array, out: Solved
) -> tuple[Array, Array]:
    """Shortens the move if the loss curves along it by much more than its Hessian said."""
    xp = problem.xp
    d = out.x
    descent, predicted, size = sums(b * d, out.image * d, xp.abs(gradient * d))

    def rise(t: Array) -> tuple[Array, Array, Array]:
        new = problem.gradient(x + t * d)
        return (
            sums((new - gradient) * d)[0] + t * (descent - predicted),
            16 * problem.eps * size,
            new,
        )

    share, gradient = line_search.search(rise, descent, xp.ones_like(descent), gradient)
    return x + share * d, gradient
