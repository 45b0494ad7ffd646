"""The alternating direction method of multipliers, which adapts its coupling as it goes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, norm
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.solution import RUNNING
from jaxprox.solvers.splitting import linear, progress
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split, ruler

Prox = Callable[[Array, Array], Array]

import os
P = eval(os.environ.get("P", "{}"))
_OVERRELAXATION = P.get("a", 1.8)
_ROUGH, _CAREFUL = P.get("f", 0.3), P.get("c", 0.01)
"""How far conjugate gradients lower the residual: as a rule, and in a window's last step."""
_MOST_PRODUCTS = 100


class _State(NamedTuple):
    point: Iterate
    moves: progress.Moves
    count: Array
    """Of iterations. The steps count the products inside them."""


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    convex = problem.penalised.eta == 0
    factor = jnp.where(convex & settings.accelerate, _OVERRELAXATION, P.get("an", 1.0)).astype(problem.dtype)

    def running(s: _State) -> Array:
        return (s.point.status == RUNNING) & (s.point.steps < settings.max_steps)

    def advance(s: _State) -> _State:
        old, length = s.point, progress.window(s.count)
        couplings = metric.couplings(problem, old.coupling)
        limit = jnp.where(running(s), settings.max_steps, 0)
        new, gradient, whole = iterate(
            problem, metric, problem.penalised.prox, old, couplings, factor, length, limit
        )
        measure = ruler(new.x, gradient, metric.diagonal)
        moves = s.moves.then(measure.relative(new.x - old.x))
        apart = measure.of_residual(metric.weights, problem.transform(new.x) - new.z)
        status = progress.verdict(moves, jnp.maximum(moves.distance, apart), settings.tol, whole)
        coupling = _adapted(problem, metric, old, new, metric.in_effect(problem, couplings), moves, s.count)
        if P.get("v"):
            import jax; jax.debug.print("{} {} c {} m {:.1e} d {:.1e} ap {:.1e}", s.count+length, new.steps, coupling, moves.last, moves.distance, apart)
        new = new._replace(coupling=coupling, status=status, residual=moves.last)
        return _State(new, moves, s.count + length)

    state = _State(start, progress.no_moves(problem.dtype), jnp.int32(0))
    return lax.while_loop(running, advance, state).point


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
    x, z, v, gradient, used, count = lax.while_loop(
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


def _adapted(
    problem: Split, metric: Metric, old: Iterate, new: Iterate, coupling: Array, moves: progress.Moves, count
) -> Array:
    """The coupling at which y and z would have moved equally far, approached by halves."""
    root = jnp.sqrt(metric.weights)
    dual, primal = (
        jnp.stack(list(map(norm, problem.parts(move))))
        for move in ((new.y - old.y) / root, (new.z - old.z) * root)
    )
    ratio = jnp.where(dual + primal > 0, P.get("g", 1.0) * dual / primal / coupling, 1)
    change = jnp.clip(ratio ** P.get("s", 0.5), 1 / P.get("m", 3), P.get("m", 3))
    if "fix" in P: return 0*coupling + P["fix"]
    return jnp.clip(coupling * change, problem.eps**0.75, problem.eps**-0.5)
