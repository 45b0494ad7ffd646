"""Cuts a Newton step where entries reach a kink of the penalty, such as zero.

If s is a subgradient at z, then prox(z + S s) = z for any steps S at which the prox is continuous.
With long steps, the prox therefore projects a point onto the face of z: it leaves what is on the
face alone, and stops an entry that would cross zero there. The search follows that projection.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import sums
from jaxprox._linalg import select
from jaxprox.solvers.problem import Model, Problem

_MOST_TRIALS = 40


def long_steps(problem: Problem, steps: Array, size: Array, subgradient: Array) -> Array:
    """Steps that move each entry by about `size`, but no shorter than `steps`."""
    curvature = jnp.where(size > 0, jnp.abs(subgradient) / size, 0)
    least = jnp.maximum(problem.eps / steps, 2 * problem.eta)
    return problem.steps(jnp.minimum(jnp.maximum(curvature, least), 1 / steps))


def search(
    problem: Problem,
    model: Model,
    z: Array,
    steps: Array,
    subgradient: Array,
    move: Array,
    subgradient_move: Array,
    pull: Array,
    curvature: Array,
) -> tuple[Array, Array]:
    """The share t of the move, and the point. `pull` is minus the objective's gradient on the face.

    It goes past the first kink as long as what the projection costs is a small part of the gain.
    """
    size = jnp.maximum(jnp.abs(z), jnp.abs(move))
    long = long_steps(problem, steps, size, jnp.abs(subgradient) + jnp.abs(subgradient_move))
    blur = jnp.where(subgradient_move == 0, 0, long / steps * jnp.abs(move))

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, best, _, count = state
        line = z + t * move
        half = line + long * (subgradient + t * subgradient_move)
        x = problem.prox(half, long)
        # Where the prox has only added its rounding, the point on the line is the better one.
        on_line = (x != 0) & (jnp.abs(x - line) <= 8 * problem.eps * (jnp.abs(half) + size + blur))
        x, lag = jnp.where(on_line, line, x), jnp.where(on_line, 0, line - x)
        cost, slope = sums(
            model.work(lag / steps / 2 + (1 - t) * pull, lag), model.work(pull, move)
        )
        gain = t * (slope - t * curvature / 2)
        good = cost <= jnp.abs(gain) / 2 + (4 * problem.eps) ** 2
        low, high = jnp.where(good, t, low), jnp.where(good, high, t)
        done = good & ((t == 1) | (cost >= gain / 64))
        t = jnp.where(low == 0, high / 8, (low + high) / 2)
        return (
            t,
            low,
            high,
            select(good, x, best),
            done | (high - low <= problem.eps**0.75 * high),
            count + 1,
        )

    zero, one = jnp.zeros_like(curvature), jnp.ones_like(curvature)
    start = one, zero, one, z, jnp.bool(False), jnp.int32(0)
    _, t, _, x, _, _ = lax.while_loop(lambda s: ~s[4] & (s[5] < _MOST_TRIALS), trial, start)
    return t, x
