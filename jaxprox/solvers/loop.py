"""The one loop behind every solver that stops at a tolerance, and its stopping rule.

A short move does not mean that the limit is near: a slow crawl makes short moves too. So the move
is multiplied by how far such moves add up, known from the contraction or seen from their decay.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox.solvers.solution import Status

_RUNNING = -1
_BLOW_UP = 1e3


class Update(NamedTuple):
    """One step from a point."""

    x: PyTree
    half: PyTree
    accepted: Array | bool = True
    """False if the step was too long, and must be tried again at half the length."""


class Outcome(NamedTuple):
    x: PyTree
    origin: PyTree
    """The point from which the last step was taken."""
    step: Array
    status: Array
    steps: Array
    residual: Array
    reach: Array
    """The distance to the limit, in multiples of the last move, as seen from the moves' decay."""


class _State(NamedTuple):
    outcome: Outcome
    point: PyTree
    streak: Array
    """Steps since the momentum was last reset."""
    first_move: Array
    best_move: Array
    best_at: Array


def default_tol(dtype: jnp.dtype) -> float:
    return float(jnp.finfo(dtype).eps) ** (2 / 3) / 2


def iterate(
    update: Callable[[PyTree, Array], Update],
    x0: PyTree,
    first_half: PyTree,
    step: Array,
    *,
    max_steps: int,
    tol: Array | float,
    momentum: Callable[[Array], Array] | None = None,
    known_reach: Array | float = 0.0,
    longest_step: Array | None = None,
) -> Outcome:
    """Repeats `update` until the relative distance to the limit is below `tol`. No derivative.

    Args:
        update: Takes a point and the step.
        x0: The start.
        first_half: The first half-step, which sets the problem's scale.
        step: The first step.
        max_steps: The most calls of `update`.
        tol: With zero, only rounding ends the loop early.
        momentum: The largest safe extrapolation factor for a step.
        known_reach: q / (1 - q), for an update that contracts by q.
        longest_step: If given, the step adapts, up to this length.
    """
    x0, first_half, step, tol, known_reach = lax.stop_gradient(
        (x0, first_half, step, tol, known_reach)
    )
    dtype, per_unit = step.dtype, 1 / _linalg.unit_of((x0, first_half))
    eps = float(jnp.finfo(dtype).eps)

    def length(v: PyTree) -> Array:
        v = _linalg.scaled(per_unit, v)
        return jnp.sqrt(_linalg.inner(v, v))

    scale = length((x0, first_half))

    def advance(s: _State) -> _State:
        old, k = s.outcome, s.outcome.steps + 1
        x, half, accepted = lax.stop_gradient(update(s.point, old.step))
        correction = _linalg.subtract(x, s.point)
        move, size = length(correction), jnp.maximum(length(half), eps * scale)
        started = s.first_move >= 0
        first_move = jnp.where(started | ~jnp.asarray(accepted), s.first_move, move)

        cap = jnp.zeros((), dtype) if momentum is None else lax.stop_gradient(momentum(old.step))
        steps_per_fold = k.astype(dtype) / jnp.maximum(jnp.log(first_move / move), 1)
        reach = jnp.where(cap > 0, steps_per_fold**2, steps_per_fold)
        reach = jnp.where(reach > 1, reach, 1)
        close = move * jnp.where(known_reach > 0, known_reach, 10 * reach) <= tol * size
        # Rounding can keep the move above its floor for ever, with a steep or an inexact prox.
        improved = move < s.best_move
        stuck = ~improved & (k - s.best_at > 100 + k // 4) & (move <= 4 * eps**0.5 * size)
        status = classify(move, size, scale + first_move, _RUNNING, done=close | stuck)
        status = jnp.where(~started & ~jnp.isfinite(move), Status.NONFINITE_INPUT.value, status)

        point, streak, next_step = x, s.streak, old.step
        if momentum is not None:
            velocity = _linalg.subtract(x, old.x)
            uphill = _linalg.inner(*_linalg.scaled(per_unit, (correction, velocity))) < 0
            streak = jnp.where(uphill | (cap == 0), 0, s.streak + 1)
            point = _linalg.add_scaled(x, jnp.minimum(cap, streak / (streak + 3)), velocity)
        if longest_step is not None:
            # A step may grow only where there is no momentum, or descent would not be assured.
            grown = jnp.minimum(jnp.where(streak == 0, 1.25, 1) * old.step, longest_step)
            next_step = jnp.where(accepted & (status != _RUNNING), old.step, grown)

        residual = jnp.where(move == 0, 0, move / size)
        new = _State(
            Outcome(x, s.point, next_step, status, k, residual, reach),
            point,
            streak,
            first_move,
            jnp.where(improved, move, s.best_move),
            jnp.where(improved, k, s.best_at),
        )
        if longest_step is None:
            return new
        retry = s._replace(outcome=old._replace(step=old.step / 2, steps=k), point=old.x)
        return _linalg.select(jnp.asarray(accepted), new, retry._replace(streak=0 * streak))

    usable = _linalg.all_finite((x0, first_half, step, jnp.asarray(tol)))
    status = jnp.where(usable, jnp.int32(_RUNNING), Status.NONFINITE_INPUT.value)
    zero, inf = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    start = Outcome(x0, x0, step, status, jnp.int32(0), inf, zero + 1)
    state = _State(start, x0, zero, zero - 1, inf, jnp.int32(0))

    def running(s: _State) -> Array:
        return (s.outcome.status == _RUNNING) & (s.outcome.steps < max_steps)

    out = lax.while_loop(running, advance, state).outcome
    status = jnp.where(out.status == _RUNNING, Status.STEP_LIMIT.value, out.status)
    return out._replace(status=status, x=blank_if_bad(status, out.x))


def classify(
    move: Array, size: Array, scale: Array, otherwise: int, done: Array | bool = False
) -> Array:
    """The status after a move: diverged if it dwarfs the problem, converged if it is rounding."""
    settled = done | (move <= 4 * float(jnp.finfo(move.dtype).eps) * size)
    status = jnp.where(settled, jnp.int32(Status.CONVERGED.value), otherwise)
    return jnp.where((move <= _BLOW_UP * scale) & (size < jnp.inf), status, Status.DIVERGED.value)


def blank_if_bad(status: Array, x: PyTree) -> PyTree:
    """NaN in place of a plausible number, if the input was not finite."""
    bad = status == Status.NONFINITE_INPUT.value
    return _linalg.scaled(jnp.where(bad, jnp.nan, 1.0), x)


def trustworthy(residual: Array, reach: Array, tol: Array | float) -> Array:
    """Whether the error that may remain is small: within 10 * tol, or a third of the digits."""
    eps = float(jnp.finfo(residual.dtype).eps)
    return jnp.maximum(residual, eps) * reach <= jnp.maximum(10 * tol, eps ** (1 / 3))


def unless_stalled(status: Array, trusted: Array) -> Array:
    return jnp.where((status == Status.CONVERGED.value) & ~trusted, Status.STALLED.value, status)
