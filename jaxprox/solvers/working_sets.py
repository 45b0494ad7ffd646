"""Solves on the few columns that matter, and checks the others in one pass over A."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._linalg import all_finite, select
from jaxprox.penalties.base import Penalty
from jaxprox.solvers import engine, evidence
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_SPARE = 32
_PASSES_BEFORE_GROWING = 8


def applies(problem: Problem) -> bool:
    penalty = problem.penalty
    sparse = isinstance(penalty, Penalty) and penalty._allows_working_sets
    return sparse and bool(problem.objective.working_set_sizes)


def solve(problem: Problem, state: engine.State, settings: engine.Settings) -> engine.State:
    objective, c = problem.objective, problem.coordinates
    n, sizes = len(objective.scales), jnp.array(objective.working_set_sizes, jnp.int32)
    scales = problem.positive(c.flat(objective.scales))
    steps = problem.steps(scales)

    def by_row(v: Array) -> Array:
        return jnp.abs(v).reshape(n, -1).max(1)

    def advance(
        carry: tuple[engine.State, Array, Array, Array],
    ) -> tuple[engine.State, Array, Array, Array]:
        s, chosen, passes, _ = carry
        gradient = c.flat(objective.gradient(c.tree(s.x)))
        violation = by_row((problem.prox(s.x - steps * gradient, steps) - s.x) * jnp.sqrt(scales))
        used = by_row(s.x) > 0
        wanting = (violation > 0) & ~used
        usable = all_finite((gradient, scales, violation))
        left_out = (wanting & ~chosen).any()
        failed = (s.status == Status.NONFINITE_INPUT.value) | (s.status == Status.DIVERGED.value)
        status = jnp.where(left_out & ~failed, RUNNING, s.status)
        status = first_that_holds(
            (~usable & (passes == 0), Status.NONFINITE_INPUT), otherwise=status
        )
        ended = (status != RUNNING) | (s.steps >= settings.max_steps)
        s = s._replace(
            status=status, slope=jnp.where(jnp.repeat(chosen, c.size // n), s.slope, gradient)
        )

        def solve_next() -> tuple[engine.State, Array]:
            # First the support, then the rows that want to join it, then those nearest to that.
            nearness = by_row(gradient)
            score = jnp.where(wanting, violation / violation.max(), nearness / nearness.max() - 1)
            score = jnp.where(used, 2, jnp.nan_to_num(score)).astype(jnp.float32)
            ranking = lax.top_k(score, objective.working_set_sizes[-1])[1]
            n_used, n_wanting = used.sum(dtype=jnp.int32), wanting.sum(dtype=jnp.int32)
            spare = (n_used // 4 + _SPARE) << jnp.clip(passes - _PASSES_BEFORE_GROWING, 0, 8)
            rung = (n_used + jnp.minimum(n_wanting, spare) > sizes).sum(dtype=jnp.int32)
            rung = jnp.where(ended, 0, rung)
            room = jnp.append(sizes, n)[rung]
            inside = jnp.arange(len(ranking), dtype=jnp.int32) < room
            chosen = jnp.zeros(n, bool).at[ranking].set(inside) | (room == n)
            part = problem.restricted(
                objective.restricted(ranking, rung), jnp.repeat(chosen, c.size // n)
            )
            fresh = s._replace(record=evidence.blank_record(c.dtype), settled=jnp.bool(False))
            # A set that is known to be too small is not worth finishing on.
            rounds = jnp.where(ended, 0, jnp.where(n_used + n_wanting > room, 1, 2**30))
            return engine.solve(part, select(left_out, fresh, s), settings, rounds), chosen

        return *when(~ended, solve_next, (s, chosen)), passes + 1, ended

    start = state, jnp.zeros(n, bool), jnp.int32(0), jnp.bool(False)
    return lax.while_loop(lambda carry: ~carry[3], advance, start)[0]
