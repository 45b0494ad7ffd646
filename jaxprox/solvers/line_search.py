"""Cuts a Newton step where entries reach a kink of the penalty, such as zero.

If s is a subgradient at z, then prox(z + S s) = z for any steps S at which the prox is continuous.
With long steps, the prox therefore projects a point onto the face of z: it leaves what is on the
face alone, and stops an entry that would cross zero there. The search follows that projection.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox.solvers.problem import Model, Problem

_MOST_TRIALS = 40


class Line(NamedTuple):
    z: Array
    move: Array
    subgradient: Array
    subgradient_move: Array
    descent: Array
    """Minus the objective's gradient at z, on the face."""
    curvature: Array
    """That of the objective along the move."""


class Found(NamedTuple):
    share: Array
    x: Array
    subgradient: Array
    cut: Array


class _State(NamedTuple):
    best: Found
    correction: Array
    """How far the projection last held the point back from the line."""
    trial: Array
    high: Array
    done: Array
    trials: Array


def search(problem: Problem, model: Model, line: Line, steps: Array) -> Found:
    """Goes past the first kink as long as what the projection costs is a part of the gain."""
    z, move, eps = line.z, line.move, problem.eps
    size = jnp.maximum(jnp.abs(z), jnp.abs(move))
    long = _long_steps(
        problem, steps, size, jnp.abs(line.subgradient) + jnp.abs(line.subgradient_move)
    )
    magnitude = size + jnp.where(line.subgradient_move == 0, 0, long / steps * jnp.abs(move))

    def advance(s: _State) -> _State:
        t = s.trial
        on_line = z + t * move
        half = on_line + long * (line.subgradient + t * line.subgradient_move)
        x = problem.prox(half, long)
        rounding = 8 * eps * (jnp.abs(half) + magnitude)
        correction = jnp.where(jnp.abs(on_line - x) <= rounding, 0, on_line - x)
        distance, slope_lost, slope, zeroed = sums(
            model.scaled(correction) ** 2,
            model.work(line.descent, correction),
            model.work(line.descent, move),
            (x == 0) & (z != 0),
        )
        cost, gain = 2 * distance + (1 - t) * slope_lost, t * (slope - t * line.curvature / 2)
        good = cost <= jnp.abs(gain) / 2 + (4 * eps) ** 2
        best = optax.tree.where(
            good, Found(t, x, (half - x) / long, (t < 1) | (zeroed > 0)), s.best
        )
        low, high = best.share, jnp.where(good, s.high, t)
        done = (good & ((t == 1) | (cost >= gain / 64))) | (high - low <= eps**0.75 * high)
        return _State(
            best,
            jnp.where(distance > 0, correction, s.correction),
            jnp.where(low == 0, high / 8, (low + high) / 2),
            high,
            done,
            s.trials + 1,
        )

    one = jnp.ones((), z.dtype)
    start = _State(
        Found(0 * one, z, line.subgradient, jnp.bool(True)),
        0 * z,
        one,
        one,
        jnp.bool(False),
        jnp.int32(0),
    )
    best, correction, *_ = lax.while_loop(
        lambda s: ~s.done & (s.trials < _MOST_TRIALS), advance, start
    )

    # At the kink the subgradient is on the edge of its set, where rounding would leave the face.
    inward, per_entry = correction / long, 1 / model.root * (1 / model.unit)
    correction_size, subgradient_size = sums(
        (inward * per_entry) ** 2, jnp.where(correction == 0, 0, best.subgradient * per_entry) ** 2
    )
    margin = jnp.where(
        best.cut & (correction_size > 0), jnp.sqrt(eps * subgradient_size / correction_size), 0
    )
    return best._replace(subgradient=best.subgradient + margin * inward)


def _long_steps(problem: Problem, steps: Array, size: Array, subgradient: Array) -> Array:
    """Steps that move each entry by about `size`, but no shorter than `steps`."""
    curvature = jnp.where(size > 0, subgradient / size, 0)
    # Long steps magnify the rounding of J, which only a face that is flat does not have.
    least = jnp.maximum(problem.eps ** (0.5 if problem.curved else 1) / steps, 2 * problem.eta)
    return problem.steps(jnp.minimum(jnp.maximum(curvature, least), 1 / steps))
