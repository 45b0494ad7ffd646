"""The alternating direction method of multipliers, which adapts its coupling as it goes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, norm
from jaxprox.solvers import first_stage as stages
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.solution import RUNNING
from jaxprox.solvers.splitting import linear, progress
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split

Prox = Callable[[Array, Array], Array]

_OVERRELAXATION, _CAUTIOUS = 1.8, 1.5
"""For a convex penalty, and for another."""
_GRACE = 400
"""Iterations in which a penalty that is not convex may wander, to find a better minimum."""
_STAGE_LENGTH = 60
_ROUGH, _CAREFUL = 0.3, 0.01
"""How far conjugate gradients lower the residual: as a rule, and in a window's last step."""
_MOST_PRODUCTS = 100


class _State(NamedTuple):
    point: Iterate
    moves: progress.Moves
    apart: Array
    """The least length of L x - z so far."""
    floor: Array
    """Under the coupling. It rises while a nonconvex penalty keeps the iterates cycling."""
    count: Array
    """Of iterations. The steps count the products inside them."""


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    convex = problem.penalised.eta == 0
    factor = jnp.where(
        settings.accelerate, jnp.where(convex, _OVERRELAXATION, _CAUTIOUS), 1
    ).astype(problem.dtype)

    def running(s: _State) -> Array:
        return (s.point.status == RUNNING) & (s.point.steps < settings.max_steps)

    def advance(s: _State) -> _State:
        old, length = s.point, progress.window(s.count)
        couplings = metric.couplings(problem, old.coupling)
        # Under vmap a lane that has ended runs on. With no steps to spend, it holds up no other.
        limit = jnp.where(running(s), settings.max_steps, 0)
        new, gradient, whole = iterate(
            problem, metric, problem.penalised.prox, old, couplings, factor, length, limit
        )
        ruler = metric.ruler(new.x, gradient)
        moves = s.moves.then(ruler.relative(new.x - old.x))
        apart = ruler.of_residual(problem.transform(new.x) - new.z)
        pull = ruler.of_force(gradient + problem.adjoint(new.y))
        error = jnp.maximum(moves.distance, jnp.maximum(apart, pull))

        used = metric.in_effect(problem, couplings)
        cycling = (apart > 0.8 * s.apart) & (apart > settings.tol) & (s.count > _GRACE)
        floor = jnp.where(cycling & (problem.etas > 0), 1.5 * used, s.floor)
        balanced = jnp.where(
            problem.etas < jnp.inf, _balanced(problem, metric, old, new, used), used
        )
        new = new._replace(
            coupling=jnp.clip(jnp.maximum(balanced, floor), problem.eps**0.75, problem.eps**-0.5),
            status=progress.verdict(moves, error, settings.tol, whole),
            residual=moves.last,
        )
        return _State(new, moves, jnp.minimum(apart, s.apart), floor, s.count + length)

    unknown = jnp.full((), jnp.inf, problem.dtype)
    moves, floor = progress.no_moves(problem.dtype), 0 * start.coupling
    return lax.while_loop(
        running, advance, _State(start, moves, unknown, floor, jnp.int32(0))
    ).point


def first_stage(problem: Split, metric: Metric, start: Iterate, max_steps: Array) -> Iterate:
    """Iterations with the continuous stand-in for a penalty that jumps."""
    c, couplings = problem.penalised.coordinates, metric.couplings(problem, start.coupling)
    prox = stages.stand_in(problem.penalised, 1 / couplings)

    def run(point: Iterate, delta: Array) -> tuple[Iterate, None]:
        at_delta = functools.partial(prox, delta)
        return iterate(
            problem, metric, at_delta, point, couplings, 1.0, _STAGE_LENGTH, max_steps // 2
        )[0], None

    return lax.scan(run, start, jnp.array(stages.DELTAS, c.dtype))[0]


def iterate(
    problem: Split,
    metric: Metric,
    prox: Prox,
    start: Iterate,
    couplings: Array,
    factor: Array | float,
    length: Array | int,
    max_steps: Array,
) -> tuple[Iterate, Array, Array]:
    """The result of `length` iterations, the loss's gradient there, and whether all were taken."""
    preconditioner, steps = metric.preconditioner(problem, couplings), 1 / couplings

    def advance(state: Carry) -> Carry:
        x, z, v, gradient, used, count = state
        hessian = problem.hessian(x)

        def matrix(d: Array) -> tuple[Array, Array]:
            bend = hessian(d)
            return bend + problem.adjoint(couplings * problem.times(d)), bend

        b = -gradient - problem.adjoint(couplings * (v + (problem.transform(x) - z)))
        forcing = jnp.where(count == length - 1, _CAREFUL, _ROUGH).astype(b.dtype)
        limit = jnp.minimum(_MOST_PRODUCTS, max_steps - used)
        out = linear.solve(matrix, preconditioner, b, forcing, limit)
        if problem.objective.quadratic:
            x, gradient = x + out.x, gradient + out.image
        else:
            x, gradient = _backtracked(problem, x, gradient, b, out)
        u = z + factor * (problem.transform(x) - z) + v
        z = prox(u, steps)
        return x, z, u - z, gradient, used + jnp.maximum(out.products, 1), count + 1

    state = start.x, start.z, steps * start.y, problem.gradient(start.x), start.steps, jnp.int32(0)
    x, z, v, gradient, used, _ = lax.while_loop(
        lambda state: (state[5] < length) & (state[4] < max_steps), advance, state
    )
    return start._replace(x=x, z=z, y=couplings * v, steps=used), gradient, used < max_steps


def _backtracked(
    problem: Split, x: Array, gradient: Array, b: Array, out: linear.Solved
) -> tuple[Array, Array]:
    """Halves the move while the loss curves along it by much more than its Hessian said."""
    d = out.x
    slope, predicted = sums(b * d, out.image * d)
    noise = 16 * problem.eps * sums(jnp.abs(gradient * d))[0]

    def halve(state: Carry) -> Carry:
        t = state[0] / 2
        new = problem.gradient(x + t * d)
        excess = sums((new - gradient) * d)[0] - t * predicted
        return t, new, excess <= (1.5 - t) * slope + noise

    start = jnp.full((), 2, x.dtype), gradient, jnp.bool(False)
    t, new, _ = lax.while_loop(lambda state: ~state[2] & (state[0] > 1e-6), halve, start)
    return x + t * d, new


def _balanced(problem: Split, metric: Metric, old: Iterate, new: Iterate, coupling: Array) -> Array:
    """Halfway to the coupling at which the primal and the dual residuals would have been alike."""
    root = jnp.sqrt(metric.weights)
    dual, primal = (
        jnp.stack(list(map(norm, problem.parts(move))))
        for move in ((new.y - old.y) / root, (new.z - old.z) * root)
    )
    wanted = jnp.where(dual + primal > 0, 1.3 * jnp.sqrt(dual / primal), coupling)
    return coupling * jnp.clip(jnp.sqrt(wanted / coupling), 1 / 3, 3)
