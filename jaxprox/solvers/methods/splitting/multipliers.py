"""The method of multipliers, in rounds of Newton steps.

The multiplier moves once the steps are short. The couplings then grow, which makes the next round
gain more, so the moves of the rounds fall ever faster and are the evidence for the status.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxprox.linalg import cholesky
from jaxprox.solvers import driver, progress
from jaxprox.solvers.methods.newton import system
from jaxprox.solvers.methods.splitting import certificate, newton
from jaxprox.solvers.methods.splitting.metric import Metric
from jaxprox.solvers.methods.splitting.newton import Step
from jaxprox.solvers.methods.splitting.split import Iterate, Split
from jaxprox.solvers.problem import Settings
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds, tolerable

_GROWTH, _QUICK_ROUND, _LONGEST_ROUND = 5.0, 6, 16
_LIGHT_DAMPING = 5e-4
"""Under more than this, a short step is no sign that a round is over."""
_MARGIN, _MARGIN_WITHOUT_A_LOSS = 32, 1024
"""With no loss to hold x, it follows the rounding of the multiplier further."""
_PATIENCE = 12
"""The rounds that may pass with no shorter move."""


class _Round(NamedTuple):
    start: Array
    length: Array
    couplings: Array
    primal_residual: Array
    """The size of each entry of L x - z after the round before."""
    moves: progress.Moves
    least_error: Array
    idle: Array


class _State(NamedTuple):
    point: Iterate
    round: _Round
    damping: Array
    least_damping: Array


def solve(problem: Split, metric: Metric, start: Iterate, settings: Settings) -> Iterate:
    one, none, tol = jnp.ones((), problem.dtype), jnp.int32(0), settings.tol
    floor, hessian = system.damping(problem.dtype) * one, None
    if problem.objective.quadratic and problem.width is None:
        hessian = cholesky.from_products(problem.hessian(start.x), start.x)

    def advance(s: _State, _: Array) -> _State:
        r = s.round
        out = newton.step(problem, metric, hessian, s.point, r.couplings, s.damping)
        length, move = out.point.residual, out.norms.of_move(out.point.x - r.start)
        short = (length <= jnp.maximum(move, tol) / 4) | (
            (r.length >= 2) & (length <= tolerable(tol))
        )
        ended = (
            (out.share == 1) & short & (s.damping <= jnp.maximum(s.least_damping, _LIGHT_DAMPING))
        )
        trusted = out.solved & (s.damping <= s.least_damping)
        following, status = _judge(r, out, jnp.maximum(move, length), tol, trusted)
        following = following._replace(couplings=_grown(problem, metric, r, out))
        r = optax.tree.where(ended, following, _continued(r))
        status = first_that_holds(
            (~jnp.isfinite(length + out.primal_residual.sum()), Status.DIVERGED),
            (r.idle > 2 * _PATIENCE, Status.STALLED),
            otherwise=jnp.where(ended, status, RUNNING),
        )
        status = certificate.confirmed(status, problem, metric, out.point, tol)
        # Where the minimiser is not unique, the damping keeps rounding from moving x.
        least = jnp.where(ended & (move > 64 * tolerable(tol)), floor, s.least_damping)
        least = jnp.where(
            out.null, jnp.minimum(s.damping * (1 + 512 * length / tolerable(0 * tol)), 0.1), least
        )
        damping = jnp.where(out.share == 1, 1 / 30, jnp.where(out.share < 0.1, 4, 1)) * s.damping
        return _State(
            out.point._replace(y=jnp.where(ended, out.point.y, s.point.y), status=status),
            r._replace(couplings=problem.admissible(r.couplings)),
            jnp.clip(damping, least, 1),
            least,
        )

    couplings, moves = metric.couplings(problem, start.coupling), progress.no_moves(one)
    first = _Round(start.x, none, couplings, jnp.inf + 0 * couplings, moves, jnp.inf * one, none)
    state = _State(start, first, one / 100, floor)
    return driver.iterate(advance, state, settings.max_steps, lambda s: s.point).point


def _continued(r: _Round) -> _Round:
    """A round that drags on meets too many kinks. A weaker coupling rounds them off."""
    dragging = r.length >= _LONGEST_ROUND
    return r._replace(
        length=jnp.where(dragging, _QUICK_ROUND, r.length + 1),
        couplings=jnp.where(dragging, r.couplings / _GROWTH, r.couplings),
        idle=r.idle + dragging.astype(jnp.int32),
    )


def _grown(problem: Split, metric: Metric, r: _Round, out: Step) -> Array:
    """They grow together up to a limit, and beyond it where a residual will not fall.

    The rounding of L x, times the coupling, must stay well below the multiplier.
    """
    rounding = problem.eps * out.norms.rows
    stuck = (out.primal_residual > r.primal_residual / 4) & (out.primal_residual > rounding)
    margin = _MARGIN_WITHOUT_A_LOSS if problem.objective.is_absent else _MARGIN
    stuck &= margin * rounding * r.couplings < jnp.abs(out.point.y)
    room = stuck | (r.couplings < problem.eps**-0.25 * metric.weights)
    growth = jnp.where(r.length < _QUICK_ROUND, _GROWTH, _GROWTH**0.25)
    return jnp.where(room, growth * r.couplings, r.couplings)


def _judge(r: _Round, out: Step, move: Array, tol: Array, trusted: Array) -> tuple[_Round, Array]:
    """The next round's record, and the status. Two short rounds in a row are needed."""
    moves, eps = r.moves.then(move), float(jnp.finfo(tol.dtype).eps)
    primal_residual = out.norms.of_residual(out.primal_residual)
    error = jnp.maximum(move, primal_residual)
    idle = jnp.where(error > 0.7 * r.least_error, r.idle + 1, 0)
    close = (jnp.maximum(moves.distance, primal_residual) <= tol) & (moves.before <= 8 * tol)
    at_rest = (idle >= 2) & (primal_residual <= 8 * eps)
    at_rest &= jnp.maximum(move, moves.before) <= tolerable(tol)
    status = first_that_holds(
        (trusted & (close | at_rest), Status.CONVERGED), (idle >= _PATIENCE, Status.STALLED)
    )
    least = jnp.where(error <= eps**0.25, jnp.minimum(error, r.least_error), jnp.inf)
    following = _Round(
        out.point.x, 0 * r.length, r.couplings, out.primal_residual, moves, least, idle
    )
    return following, status
