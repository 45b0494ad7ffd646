"""Decides whether `minimize` has converged, by evidence that sees flat directions.

A short move proves little: along a flat direction, every move is short. A short Newton step proves
more, but only if its solve saw that direction and rounding did not swamp it. So a random right side
is solved for too. Its solution is dominated by the flattest direction, whatever the data hide.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, noise
from jaxprox.solvers.newton import Direction, Linearisation
from jaxprox.solvers.problem import Model
from jaxprox.solvers.solution import Status, first_that_holds, tolerable

_UNSEEN_SHARE = 1 / 1024
_PATIENCE = 4
_SHARE_OF_A_CUT_ROUND = 1 / 8


class Flatness(NamedTuple):
    """The flattest direction of a face."""

    curvature: Array
    """Relative to that of a single entry. It is 0 if it has not been found."""
    length_ratio: Array
    """The direction's length in the user's units, over its length in scaled ones."""
    degenerate: Array
    """Whether the objective is constant along it, as it is between two copies of a column."""

    def amplification(self, local: Linearisation) -> Array:
        """The relative error of x that a unit of error in the gradient can cause."""
        relative = jnp.maximum(1 / local.size, self.length_ratio / local.raw_size)
        return jnp.where(
            (self.curvature == jnp.inf) | (local.size == 0), 0, relative / self.curvature
        )


def unknown(dtype: jnp.dtype) -> Flatness:
    return Flatness(jnp.zeros((), dtype), jnp.zeros((), dtype), jnp.bool(False))


def probe(
    model: Model, local: Linearisation, known: Flatness, wanted: Array, limit: Array
) -> Flatness:
    """Finds the flatness by inverse iteration from a random start, unless it is known."""
    face, system, dtype = local.face, local.system, local.b.dtype
    eps, inf = float(jnp.finfo(dtype).eps), jnp.full((), jnp.inf, dtype)
    needed = wanted & (known.curvature == 0) & ~known.degenerate

    def invert(state: Carry) -> Carry:
        v, _, _, count = state
        # Each direction has a share of about 1 in v, so none is left in the residual.
        out = system.solve(v, jnp.full((), _UNSEEN_SHARE, dtype), jnp.where(needed, limit, 0), inf)
        move = face.move(out.x)
        energy, scaled, raw = sums(
            out.x * v, (face.root * move) ** 2, (model.least_root * move) ** 2
        )
        curvature = jnp.where(out.residual <= _UNSEEN_SHARE, energy / scaled, 0)
        return out.x * lax.rsqrt(scaled), curvature, jnp.sqrt(raw / scaled), count + 1

    def again(state: Carry) -> Array:
        """A flat direction that shows at all is separated from the rest by further solves."""
        _, curvature, _, count = state
        return (count == 0) | ((count < 3) & (curvature > 0) & (curvature < eps**0.5))

    def find() -> Flatness:
        start = face.jacobian(noise(local.b, 1) * face.root) / face.root
        v, curvature, length_ratio, _ = lax.while_loop(
            again, invert, (start, inf, inf, jnp.int32(0))
        )
        exact_curvature, slope = sums(
            v * face.matrix(model.exact_hessian(local.z.x), 0.0)(v), local.b * v
        )
        level = jnp.abs(slope) <= 16 * eps * (model.residual + local.b_size)
        degenerate = (curvature > 0) & (jnp.abs(exact_curvature) <= (32 * eps) ** 2) & level
        curvature = jnp.where(curvature > 2 * system.damping, curvature - system.damping, 0)
        return Flatness(jnp.where(system.size == 0, inf, curvature), length_ratio, degenerate)

    return when(needed, find, known)


class Reading(NamedTuple):
    """What one round showed. Errors are relative to x."""

    step: Array
    """The longer of the round's move and its Newton step."""
    error: Array
    """That, and what the solve's residual could add. It is inf if the flatness is not known."""
    rounding: Array
    """A pessimistic estimate of what rounding could add."""
    stationary: Array
    """Whether the gradient is at the level of rounding, on a face that is degenerate."""


def read(
    model: Model,
    local: Linearisation,
    d: Direction,
    flatness: Flatness,
    change: tuple[Array, Array],
) -> Reading:
    """`change` is the round's move, squared, in scaled and in raw units."""
    info, scale = jnp.finfo(local.b.dtype), local.size + model.residual
    noise = float(info.eps) * scale
    step = jnp.maximum(jnp.sqrt(change[0]) / local.size, jnp.sqrt(change[1]) / local.raw_size)
    step, amplification = jnp.where(change[0] == 0, 0, step), flatness.amplification(local)
    underflows = (scale > 0) & (noise * model.unit < float(info.tiny) / model.least_root)
    error = jnp.where(
        underflows | (d.residual == jnp.inf), jnp.inf, step + d.residual * amplification
    )
    stationary = flatness.degenerate & (local.b_size <= 64 * noise) & ~underflows
    return Reading(
        step, jnp.where(jnp.isnan(error), jnp.inf, error), noise * amplification, stationary
    )


class Record(NamedTuple):
    errors: Array
    """Those of the last three rounds, the newest first."""
    best_step: Array
    idle: Array
    """The number of rounds without progress."""


def blank_record(dtype: jnp.dtype) -> Record:
    return Record(jnp.full(3, jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), dtype))


def judge(
    record: Record,
    reading: Reading,
    tol: Array,
    *,
    whole: Array,
    held: Array,
    thinned: Array,
    descended: Array,
) -> tuple[Record, Array]:
    """The new record, and the status.

    Each round starts a rounding away from the last, so its gradient is rounded afresh. Once
    rounding is all that moves x, the steps are samples of the error that it causes.

    Args:
        record: That of the earlier rounds.
        reading: This round's.
        tol: The user's.
        whole: Whether the Newton step was solved for and not cut, and left no entry wanting in.
        held: Whether the round kept the face of the last, so that it says nothing of others.
        thinned: Whether entries then left the support, which cannot go on for ever.
        descended: Whether the objective is known to have fallen.
    """
    errors = jnp.where(
        held, record.errors, jnp.concatenate([reading.error[None], record.errors[:2]])
    )
    worst = jnp.maximum(errors[0], jnp.maximum(errors[1], errors[2]))
    progress = descended | (reading.step < record.best_step / 2)
    idle = jnp.where(
        progress,
        0,
        record.idle + jnp.where(whole, 1, jnp.where(held & thinned, 0, _SHARE_OF_A_CUT_ROUND)),
    )
    at_once = whole & (reading.error + reading.rounding <= tol)
    stalled = (idle >= _PATIENCE) & (~held | (idle >= 2 * _PATIENCE))
    good_enough = (worst <= tolerable(tol)) | reading.stationary
    status = first_that_holds(
        (~held & (at_once | (worst <= tol) | (stalled & good_enough)), Status.CONVERGED),
        (stalled, Status.STALLED),
    )
    return Record(errors, jnp.where(progress, reading.step, record.best_step), idle), status
