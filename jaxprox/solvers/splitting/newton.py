"""The augmented Lagrangian method, whose inner problems a semismooth Newton method solves.

With z minimised out, the Lagrangian is smooth in x. Its Hessian is H + L^T C (1 - J) L, where C
holds the couplings and J is the prox's derivative (Li, Sun and Toh, 2018). The multiplier moves
once the Newton steps are short, and then the coupling grows, which speeds up the next round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, norm, select
from jaxprox.solvers import faces
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.krylov import Map
from jaxprox.solvers.problem import Point
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds, tolerable
from jaxprox.solvers.splitting import linear
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split, ruler

import os
P = eval(os.environ.get("P", "{}"))
_GROWTH, _QUICK_ROUND, _LONGEST_ROUND = 5.0, 6, 30
_PATIENCE = 12
"""Rounds that may pass with the coupling at its limit, and no shorter move."""
_MOST_PRODUCTS, _MOST_TRIALS = 20, 40


class _Round(NamedTuple):
    start: Array
    count: Array
    move: Array
    """That of the round before."""
    least_move: Array
    idle: Array


class _State(NamedTuple):
    point: Iterate
    round: _Round
    damping: Array
    least_damping: Array


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    hessian = linear.dense(problem.hessian(start.x), start.x) if problem.objective.quadratic else None
    one, none = jnp.ones((), problem.dtype), jnp.int32(0)

    def running(s: _State) -> Array:
        return (s.point.status == RUNNING) & (s.point.steps < settings.max_steps)

    first = _Round(start.x, none, jnp.inf * one, jnp.inf * one, none)
    start = start._replace(coupling=jnp.minimum(start.coupling, P.get("c0", 10)))
    state = _State(start, first, one / 100, faces.damping(problem.dtype) * one)
    return lax.while_loop(running, lambda s: _step(problem, metric, hessian, s, settings), state).point


def stiffness(jacobian: Map, couplings: Array) -> Map:
    """C (1 - J)."""
    return faces.Face(jacobian, 1 / couplings, jnp.ones_like(couplings)).subgradient_move


def _step(
    problem: Split, metric: Metric, dense_hessian: Array | None, s: _State, settings: Settings
) -> _State:
    p, eps, tol, diagonal = s.point, problem.eps, settings.tol, metric.diagonal
    couplings = metric.couplings(problem, p.coupling)
    image, gradient, hessian = problem.transform(p.x), problem.gradient(p.x), problem.hessian(p.x)
    u = image + p.y / couplings
    z = problem.penalised.prox(u, 1 / couplings)
    jacobian, y = faces.linearised_prox(problem.penalised, Point(z, u, None, u), 1 / couplings)
    bend = stiffness(jacobian, couplings)

    def penalty_hessian(d: Array) -> Array:
        return problem.adjoint(bend(problem.times(d)))

    def matrix(d: Array) -> tuple[Array, Array]:
        product = hessian(d) + penalty_hessian(d)
        return product + s.damping * diagonal * d, product

    if dense_hessian is None:
        dense = linear.dense(lambda d: matrix(d)[0], p.x)
    else:
        dense = dense_hessian + linear.dense(penalty_hessian, p.x) + jnp.diag(s.damping * diagonal)
    b = -gradient - problem.adjoint(y)
    out = linear.solve(matrix, linear.cholesky(dense, diagonal), b, eps**0.5, _MOST_PRODUCTS)
    d, measure = out.x, ruler(p.x, gradient, diagonal)

    # Along a direction with no curvature, rounding over the damping makes a long and useless step.
    reach, energy = norm(measure.root * d) / measure.size, sums(d / measure.size * out.image)[0]
    no_curvature = energy / measure.size <= s.damping * reach**2 + p.coupling.max() * (8 * eps) ** 2
    null = (s.damping <= 64 * eps) & no_curvature & (s.damping * reach <= 16 * eps)
    null &= measure.relative(d) > tol
    share = jnp.where(null, 0, _line_search(problem, p.x, gradient, u, z, couplings, b, d))
    x, whole = p.x + share * d, share == 1
    least_damping = jnp.where(null, eps**0.5, s.least_damping)
    damping = jnp.where(whole, s.damping / 30, jnp.where(share < 0.1, 4 * s.damping, s.damping))

    measure = ruler(x, gradient, diagonal)
    step, move = measure.relative(d), measure.relative(x - s.round.start)
    ended = (whole & (step <= jnp.maximum(move / 4, tol / 4))) | (s.round.count >= _LONGEST_ROUND)
    ended |= whole & (s.round.count >= 2) & (step <= tolerable(tol))
    along = share * problem.times(d)
    z, new_y = z + jacobian(along), y + bend(along)
    apart = measure.of_residual(metric.weights, (new_y - p.y) / couplings)
    record, status = _judge(s, jnp.maximum(move, step), apart, tol, x, eps)
    growth = jnp.where(s.round.count < _QUICK_ROUND, _GROWTH, _GROWTH**0.25)
    coupling = jnp.minimum(metric.in_effect(problem, couplings) * growth, eps**-0.5)
    status = first_that_holds(
        (~jnp.isfinite(step + apart), Status.DIVERGED), otherwise=jnp.where(ended, status, RUNNING)
    )
    if P.get("v"):
        import jax; jax.debug.print("{} c {} t {:.2f} step {:.1e} move {:.1e} ap {:.1e} damp {:.0e} cg {} {} {}", s.round.count, p.coupling, share, step, move, apart, s.damping, out.products, ended, null)
    point = Iterate(
        x, z, *select(ended, (new_y, coupling), (p.y, p.coupling)), p.steps + 1 + out.products, status, step
    )
    record = select(ended, record, s.round._replace(count=s.round.count + 1))
    return _State(point, record, jnp.clip(damping, least_damping, 1), least_damping)


def _judge(
    s: _State, move: Array, apart: Array, tol: Array, x: Array, eps: float
) -> tuple[_Round, Array]:
    """The next round's record, and the status. Two short rounds in a row are needed."""
    r, error = s.round, jnp.maximum(move, apart)
    at_limit = s.point.coupling.min() >= eps**-0.5 / 2
    undamped = s.damping <= s.least_damping
    falling = (error <= r.move / 2) | (error <= tol / 16)
    idle = jnp.where(at_limit & (error > 0.9 * r.least_move), r.idle + 1, 0)
    short = undamped & (jnp.maximum(error, r.move) <= tolerable(tol))
    status = first_that_holds(
        (undamped & falling & (error <= tol) & (r.move <= 8 * tol), Status.CONVERGED),
        (short & (idle >= 2), Status.CONVERGED),
        (idle >= _PATIENCE, Status.STALLED),
    )
    least = jnp.where(at_limit, jnp.minimum(error, r.least_move), jnp.inf)
    return _Round(x, 0 * r.count, error, least, idle), status


def _line_search(
    problem: Split,
    x: Array,
    gradient: Array,
    u: Array,
    z: Array,
    couplings: Array,
    b: Array,
    d: Array,
) -> Array:
    """The share of `d` at which the Lagrangian stops falling. It reads slopes, and no values."""
    unit = norm(d)
    e, along = d / jnp.where(unit > 0, unit, 1), problem.times(d)
    force = couplings * problem.times(e)
    (descent,) = sums(b * e)

    def try_share(state: Carry) -> Carry:
        t, low, high, _, count = state
        new = problem.penalised.prox(u + t * along, 1 / couplings)
        rise, noise = sums(
            force * (t * along - (new - z)),
            jnp.where(new == z, 0, jnp.abs(force) * (jnp.abs(u) + jnp.abs(new))),
        )
        if problem.objective.quadratic:
            rise += t * curvature
        else:
            turned = problem.gradient(x + t * d)
            more = sums((turned - gradient) * e, 4 * jnp.abs(turned * e))
            rise, noise = rise + more[0], noise + more[1]
        slope, slack = rise - descent, descent / 10 + 2 * problem.eps * noise
        falls = slope <= slack
        done = falls & ((t == 1) | (slope >= -descent / 2))
        low, high = jnp.where(falls, t, low), jnp.where(falls, high, t)
        return jnp.where(low == 0, high / 4, (low + high) / 2), low, high, done, count + 1

    curvature = sums(problem.hessian(x)(d) * e)[0] if problem.objective.quadratic else None
    one = jnp.ones((), x.dtype)
    start = one, 0 * one, one, ~(descent > 0), jnp.int32(0)
    low = lax.while_loop(lambda s: ~s[3] & (s[4] < _MOST_TRIALS), try_share, start)[1]
    return jnp.where(descent > 0, low, 1)
