"""The alternating direction method of multipliers, which adapts its coupling as it goes."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import norm
from jaxprox.solvers import progress
from jaxprox.solvers.penalised import DELTAS
from jaxprox.solvers.solution import RUNNING, Settings
from jaxprox.solvers.splitting import certificate, sweeps
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split
from jaxprox.solvers.splitting.sweeps import Sweep

_OVERRELAXATION, _CAUTIOUS = 1.8, 1.5
"""For a convex penalty, and for another."""
_GRACE = 400
"""Iterations in which a penalty that is not convex may wander, to find a better minimum."""
_STAGE_LENGTH = 60
_WITHOUT_A_LOSS = 4.0
"""A factor on the coupling, chosen on basis pursuit with Gaussian and cosine matrices."""


class _State(NamedTuple):
    point: Iterate
    moves: progress.Moves
    least_primal_residual: Array
    floor: Array
    """Under the coupling. It rises while a nonconvex penalty keeps the iterates cycling."""
    iterations: Array
    """The steps count the products inside them."""


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    convex = problem.penalised.eta == 0
    factor = jnp.where(
        settings.accelerate, jnp.where(convex, _OVERRELAXATION, _CAUTIOUS), 1
    ).astype(problem.dtype)

    def running(s: _State) -> Array:
        return (s.point.status == RUNNING) & (s.point.steps < settings.max_steps)

    def advance(s: _State) -> _State:
        old, length = s.point, progress.window(s.iterations)
        couplings = metric.couplings(problem, old.coupling)
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        limit = jnp.where(running(s), settings.max_steps, 0)
        sweep = Sweep(problem.penalised.prox, couplings, factor, length, limit)
        new = sweeps.run(problem, metric, old, sweep)
        gradient, whole = problem.gradient(new.x), new.steps < limit
        norms = metric.norms(new.x, gradient)
        moves = s.moves.then(norms.of_move(new.x - old.x))
        primal_residual = norms.of_residual(problem.transform(new.x) - new.z)
        used = metric.in_effect(problem, couplings)
        # The multiplier holds the rounding of L x, times the coupling.
        rounding = 8 * problem.eps * used.max()
        dual_residual = norms.of_gradient(gradient + problem.adjoint(new.y)) - rounding
        error = jnp.maximum(moves.distance, jnp.maximum(primal_residual, dual_residual))

        stuck = primal_residual > 0.8 * s.least_primal_residual
        stuck &= primal_residual > jnp.maximum(settings.tol, moves.last / 8)
        cycling = stuck & (s.iterations > _GRACE)
        floor = jnp.where(cycling & (problem.etas > 0), 2 * used, s.floor)
        balanced = jnp.where(
            problem.etas < jnp.inf, _balanced(problem, metric, old, new, used), used
        )
        status = progress.verdict(moves, error, settings.tol, whole)
        new = new._replace(
            coupling=jnp.clip(jnp.maximum(balanced, floor), problem.eps**0.75, problem.eps**-0.5),
            status=certificate.confirmed(status, problem, metric, new, settings.tol),
            residual=moves.last,
        )
        least = jnp.minimum(primal_residual, s.least_primal_residual)
        return _State(new, moves, least, floor, s.iterations + length)

    unknown = jnp.full((), jnp.inf, problem.dtype)
    moves, floor = progress.no_moves(problem.dtype), 0 * start.coupling
    return lax.while_loop(
        running, advance, _State(start, moves, unknown, floor, jnp.int32(0))
    ).point


def first_stage(problem: Split, metric: Metric, start: Iterate, max_steps: Array) -> Iterate:
    """Iterations with the continuous stand-in for a penalty that jumps."""
    c, couplings = problem.penalised.coordinates, metric.couplings(problem, start.coupling)
    prox = problem.penalised.stand_in(1 / couplings)

    def run(point: Iterate, delta: Array) -> tuple[Iterate, None]:
        sweep = Sweep(functools.partial(prox, delta), couplings, 1.0, _STAGE_LENGTH, max_steps // 2)
        return sweeps.by_conjugate_gradients(problem, metric, point, sweep), None

    return lax.scan(run, start, jnp.array(DELTAS, c.dtype))[0]


def _balanced(problem: Split, metric: Metric, old: Iterate, new: Iterate, coupling: Array) -> Array:
    """Halfway to the coupling at which the primal and the dual residuals would have been alike.

    It is lower if x moves where the loss is flat, since there the coupling is all that holds x
    back. The exponent and the factor for that were chosen on images.
    """
    root, move = jnp.sqrt(metric.weights), new.x - old.x
    dual, primal = (
        jnp.stack(list(map(norm, problem.parts(change))))
        for change in ((new.y - old.y) / root, (new.z - old.z) * root)
    )
    move /= norm(move * jnp.sqrt(metric.diagonal))
    if problem.objective.is_absent:  # Unequal couplings would slow conjugate gradients.
        dual, primal = norm(dual), norm(primal)
        wanted = _WITHOUT_A_LOSS * dual / primal
    else:
        curvature = jnp.fmax(jnp.fmin((move * problem.hessian(new.x)(move)).sum(), 1), 1e-3)
        wanted = 2.5 * jnp.cbrt(curvature) * jnp.sqrt(dual / primal)
    wanted = jnp.where(dual + primal > 0, wanted, coupling)
    return coupling * jnp.clip(jnp.sqrt(wanted / coupling), 1 / 3, 3)
