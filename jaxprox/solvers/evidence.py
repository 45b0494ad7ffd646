"""Decides whether `minimize` has converged, by evidence that sees flat directions.

A short move proves little: along a flat direction, every move is short. A short Newton step proves
more, but only if its solve saw that direction and rounding did not swamp it. So a random right side
is solved for too. Its solution is dominated by the flattest direction, whatever the data hide.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import noise
from jaxprox.solvers import newton
from jaxprox.solvers.krylov import Map
from jaxprox.solvers.problem import Model
from jaxprox.solvers.solution import Status, first_that_holds, tolerable

_UNSEEN_SHARE = 1 / 64
_PATIENCE = 4
_SHARE_OF_A_CUT_ROUND = 1 / 8


class Flatness(NamedTuple):
    """The flattest direction of a face."""

    curvature: Array
    """Relative to that of a single entry. It is 0 if it has not been found."""
    stretch: Array
    """The direction's length in the user's units, over its length in scaled ones."""
    degenerate: Array
    """Whether the objective is constant along it, as it is between two copies of a column."""


def unknown(dtype: jnp.dtype) -> Flatness:
    return Flatness(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.bool(False))


def probe(
    model: Model,
    face: newton.Face,
    system: newton.System,
    exact: Map,
    b: Array,
    b_error: Array,
    limit: Array,
) -> Flatness:
    """Inverse iteration from a random start. `b` is the right side of the Newton step."""
    dtype, damping = b.dtype, system.damping
    eps, inf = float(jnp.finfo(dtype).eps), jnp.full((), jnp.inf, dtype)

    def invert(state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, _, _, count = state
        # Each direction has a share of about 1 in v, so none is left in the residual.
        out = system.solve(v, jnp.full((), _UNSEEN_SHARE, dtype), limit, inf)
        move = face.move(out.x)
        energy, scaled, raw = sums(
            out.x * v, (face.root * move) ** 2, (model.least_root * move) ** 2
        )
        curvature = jnp.where(out.residual <= _UNSEEN_SHARE, energy / scaled, 0)
        return out.x * lax.rsqrt(scaled), curvature, jnp.sqrt(raw / scaled), count + 1

    def again(state: tuple[Array, ...]) -> Array:
        """A flat direction that shows at all is separated from the rest by further solves."""
        _, curvature, _, count = state
        return (count == 0) | ((count < 3) & (curvature > 0) & (curvature < eps**0.5))

    start = face.jacobian(noise(b, 1) * face.root) / face.root
    v, curvature, stretch, _ = lax.while_loop(again, invert, (start, inf, inf, jnp.int32(0)))
    bend, slope = sums(v * exact(v), b * v)
    degenerate = (curvature > 0) & (jnp.abs(bend) <= (32 * eps) ** 2) & (jnp.abs(slope) <= b_error)
    curvature = jnp.where(curvature > 2 * damping, curvature - damping, 0)
    return Flatness(jnp.where(system.size == 0, inf, curvature), stretch, degenerate)


class Reading(NamedTuple):
    """What one round showed. Errors are relative to x."""

    step: Array
    """The longer of the round's move and its Newton step."""
    unseen: Array
    """What the solve's residual could add to that. It is inf if the flatness is not known."""
    rounding: Array
    """A pessimistic estimate of what rounding could add."""
    stationary: Array
    """Whether the gradient is at the level of rounding, on a face that is degenerate."""
    whole: Array
    """Whether the Newton step was solved for, taken whole, and brought in no new entry."""
    descended: Array
    """Whether the objective fell by more than its rounding."""
    partial: Array
    """Whether entries that may want to move were held, so that the round shows nothing."""


class Record(NamedTuple):
    errors: Array
    """Those of the last three rounds, the newest first."""
    best_step: Array
    idle: Array
    """The number of rounds without progress."""


def blank_record(dtype: jnp.dtype) -> Record:
    return Record(jnp.full(3, jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))


def judge(record: Record, reading: Reading, tol: Array) -> tuple[Record, Array]:
    """The new record, and the status.

    Each round starts a few roundings away from the last, so its gradient is rounded afresh. Once
    rounding is all that moves x, the steps are samples of the error that it causes.
    """
    error = reading.step + reading.unseen
    errors = jnp.concatenate([jnp.where(jnp.isnan(error), jnp.inf, error)[None], record.errors[:2]])
    errors = jnp.where(reading.partial, record.errors, errors)
    progress = reading.descended | (reading.step < record.best_step / 2)
    idle = jnp.where(progress, 0, record.idle + jnp.where(reading.whole, 1, _SHARE_OF_A_CUT_ROUND))
    at_once = reading.whole & (error + reading.rounding <= tol)
    worst = jnp.maximum(errors[0], jnp.maximum(errors[1], errors[2]))
    repeatedly = (worst <= tol) & ~reading.partial
    stalled = (idle >= _PATIENCE) & ~reading.partial
    good_enough = (worst <= tolerable(tol)) | reading.stationary
    status = first_that_holds(
        (at_once | repeatedly | (stalled & good_enough), Status.CONVERGED),
        (stalled, Status.STALLED),
    )
    return Record(errors, jnp.where(progress, reading.step, record.best_step), idle), status
