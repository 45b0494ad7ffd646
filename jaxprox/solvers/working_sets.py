"""Solves on the few columns that matter, and checks the others in one pass over A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.reductions import maxima, sums
from jaxprox.penalties.base import Penalty
from jaxprox.shrinkage.trimmed import largest
from jaxprox.solvers import engine, evidence
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_SPARE = 32
_PASSES_BEFORE_GROWING = 8


class _Pass(NamedTuple):
    state: engine.State
    chosen: Array
    count: Array
    ended: Array


def applies(problem: Problem) -> bool:
    single = isinstance(problem.penalty, Penalty)
    return single and problem.can_hold_zeros and bool(problem.objective.working_set_sizes)


def solve(problem: Problem, state: engine.State, settings: engine.Settings) -> engine.State:
    objective, c = problem.objective, problem.coordinates
    n, sizes = len(objective.scales), objective.working_set_sizes
    scales = problem.positive(c.flat(objective.scales))
    steps = problem.steps(scales)

    def by_row(v: Array) -> Array:
        return jnp.abs(v).reshape(n, -1).max(1)

    def by_entry(marks: Array) -> Array:
        return jnp.repeat(marks, c.size // n)

    def advance(last: _Pass) -> _Pass:
        s = last.state
        gradient = c.flat(objective.gradient(c.tree(s.x)))
        violation = by_row((problem.prox(s.x - steps * gradient, steps) - s.x) * jnp.sqrt(scales))
        used = by_row(s.x) > 0
        wanting = (violation > 0) & ~used
        n_used, n_wanting, left_out, n_bad = sums(
            used,
            wanting,
            wanting & ~last.chosen,
            ~jnp.isfinite(violation + by_row(gradient / scales)),
        )
        failed = (s.status == Status.NONFINITE_INPUT.value) | (s.status == Status.DIVERGED.value)
        status = jnp.where((left_out > 0) & ~failed, RUNNING, s.status)
        status = first_that_holds(
            ((n_bad > 0) & (last.count == 0), Status.NONFINITE_INPUT), otherwise=status
        )
        ended = (status != RUNNING) | (s.steps >= settings.max_steps)
        s = s._replace(status=status, slope=jnp.where(by_entry(last.chosen), s.slope, gradient))

        def solve_next() -> tuple[engine.State, Array]:
            # Few rows join at a time: a support far beyond A's rank takes long to thin out.
            spare = (n_used // 2 + _SPARE) << jnp.clip(last.count - _PASSES_BEFORE_GROWING, 0, 8)
            needed = n_used + jnp.minimum(n_wanting + _SPARE // 4, spare)
            rung = sum((needed > size).astype(jnp.int32) for size in sizes)
            room = jnp.clip(n_used + spare, sizes[0], jnp.array([*sizes, n], jnp.int32)[rung])
            chosen = _best_rows(used, violation, by_row(gradient), room)
            part = objective.restricted(chosen, jnp.where(ended, 0, rung))
            fresh = s._replace(record=evidence.blank_record(c.dtype), holding=jnp.bool(False))
            # A set that is known to be too small is not worth finishing on.
            rough = n_used + n_wanting > room
            limits = settings._replace(max_steps=jnp.where(ended, 0, settings.max_steps))
            return engine.solve(
                problem.within(by_entry(chosen), part), fresh, limits, rough
            ), chosen

        return _Pass(*when(~ended, solve_next, (s, last.chosen)), last.count + 1, ended)

    start = _Pass(state, jnp.zeros(n, bool), jnp.int32(0), jnp.bool(False))
    return lax.while_loop(lambda last: ~last.ended, advance, start).state


def _best_rows(used: Array, violation: Array, gradient: Array, count: Array) -> Array:
    """First the support, then the rows that most want to join it, then the steepest others."""
    worst, steepest = maxima(violation, gradient)
    score = jnp.where(violation > 0, 1 + violation / worst, jnp.nan_to_num(gradient / steepest))
    return largest(jnp.where(used, 4, score).astype(jnp.float32), count.astype(jnp.float32))
