"""Solves on the few columns that matter, and checks the others in one pass over A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._inputs import ArrayLike
from jaxprox._jax.batching import when
from jaxprox._jax.reductions import maxima, sums
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.wrapper import Wrapper
from jaxprox.solvers import engine
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status, first_that_holds

_FEWEST_ROWS, _SPARE_ROWS = 128, 32
_PASSES_BEFORE_GROWING = 32


class _Pass(NamedTuple):
    state: engine.State
    gradient: Array
    chosen: Array
    number: Array
    ended: Array


class _Part(Wrapper):
    """A penalty in some rows of an unknown that is zero elsewhere."""

    rows: Array
    n: int
    _elementwise = False

    def value(self, x: Array) -> Array:
        return self.penalty.value(self._whole(x, 0))

    def prox(self, x: Array, step: ArrayLike = 1.0) -> Array:
        return self.penalty.prox(self._whole(x, 0), step)[self.rows]

    def _shared_steps(self, steps: Array) -> Array:
        return self.penalty._shared_steps(self._whole(steps, steps.max()))[self.rows]

    def _scaled_prox(self, x: Array, steps: Array) -> Array:
        whole = self._whole(x, 0), self._whole(steps, steps.ravel()[0])
        return self.penalty._scaled_prox(*whole)[self.rows]

    def _whole(self, part: Array, elsewhere: Array | int) -> Array:
        return jnp.full((self.n, *part.shape[1:]), elsewhere, part.dtype).at[self.rows].set(part)


def applies(problem: Problem) -> bool:
    size = problem.objective.working_set_size
    if not (size and isinstance(problem.penalty, Penalty) and problem.can_hold_zeros):
        return False
    return problem.separable or can_be_outgrown(problem)


def can_be_outgrown(problem: Problem) -> bool:
    return problem.objective.working_set_size < len(problem.objective.scales)


def solve(problem: Problem, state: engine.State, settings: engine.Settings) -> engine.State:
    """The status is still `RUNNING` if the support has outgrown the working set."""
    objective, c = problem.objective, problem.coordinates
    n, size = len(objective.scales), objective.working_set_size
    scales = problem.positive(c.flat(objective.scales))
    steps = problem.steps(scales)

    def by_row(v: Array) -> Array:
        return jnp.abs(v).reshape(n, -1).max(1)

    def advance(last: _Pass) -> _Pass:
        s, gradient = last.state, last.gradient
        violation = by_row((problem.prox(s.x - steps * gradient, steps) - s.x) * jnp.sqrt(scales))
        used = by_row(s.x) > 0
        broken = ~(jnp.isfinite(violation) & jnp.isfinite(by_row(gradient) + by_row(scales)))
        wanting = (violation > 0) & ~used
        n_used, n_wanting, left_out, n_broken = sums(used, wanting, wanting & ~last.chosen, broken)
        failed = (s.status == Status.NONFINITE_INPUT.value) | (s.status == Status.DIVERGED.value)
        status = first_that_holds(
            ((n_broken > 0) & (last.number == 0), Status.NONFINITE_INPUT),
            otherwise=jnp.where((left_out > 0) & ~failed, RUNNING, s.status),
        )
        # Few rows join at a time: a support far beyond the rank of A takes long to thin out.
        spare = (n_used // 2 + _SPARE_ROWS) << jnp.clip(last.number - _PASSES_BEFORE_GROWING, 0, 8)
        room = jnp.clip(n_used + spare, max(_FEWEST_ROWS, objective.n_measurements // 4), size)
        outgrown = n_used + jnp.minimum(n_wanting, spare // 4) > size
        ended = (status != RUNNING) | (s.steps >= settings.max_steps) | outgrown
        last = last._replace(state=s._replace(status=status), number=last.number + 1, ended=ended)

        def solve_next() -> _Pass:
            rows = _best_rows(used, violation, by_row(gradient), size)
            free = jnp.arange(size, dtype=jnp.int32) < room
            # A set that is known to be too small is not worth finishing on.
            return _solve_on(problem, last, settings, rows, free, rough=n_used + n_wanting > room)

        return when(~ended, solve_next, last)

    gradient = c.wrap(objective.gradient)(state.x)
    state = state._replace(diagonal=scales)
    start = _Pass(state, gradient, jnp.zeros(n, bool), jnp.int32(0), jnp.bool(False))
    return lax.while_loop(lambda last: ~last.ended, advance, start).state


def _best_rows(used: Array, violation: Array, gradient: Array, count: int) -> Array:
    """First the support, then the rows that most want to join it, then the steepest others."""
    worst, steepest = maxima(violation, gradient)
    score = jnp.where(violation > 0, 1 + violation / worst, jnp.nan_to_num(gradient / steepest))
    return lax.top_k(jnp.where(used, 4, score).astype(jnp.float32), count)[1]


def _solve_on(
    problem: Problem, last: _Pass, settings: engine.Settings, rows: Array, free: Array, rough: Array
) -> _Pass:
    s, c, n = last.state, problem.coordinates, len(last.chosen)
    objective, fits = problem.objective.restricted(rows, free)
    penalty = problem.penalty
    if not penalty._treats_rows_alike:
        penalty = _Part(penalty, rows, n)
    part = Problem(objective, penalty, objective.scales.astype(c.tree(s.x).dtype))
    part = part.within(jnp.repeat(free, c.size // n))

    def placed(v: Array, around: Array) -> Array:
        around = around.reshape(n, -1)
        inside = jnp.where(free[:, None], v.reshape(len(rows), -1), around[rows])
        return around.at[rows].set(inside).ravel()

    first = engine.start(s.x.reshape(n, -1)[rows].ravel(), s.steps)
    first = first._replace(plan=first.plan._replace(factorise=s.plan.factorise))
    limit = jnp.where(fits & ~last.ended, settings.max_steps, 0)
    out = engine.solve(part, first, settings._replace(max_steps=limit), rough)
    x = placed(out.x, s.x)
    gradient = c.flat(
        problem.objective.gradient_from_part(objective, part.coordinates.tree(out.x), c.tree(x))
    )
    state = out._replace(
        x=x,
        slope=placed(out.slope, gradient),
        diagonal=placed(out.diagonal, s.diagonal),
        last_long_move=placed(out.last_long_move, 0 * x),
    )
    return _Pass(state, gradient, jnp.zeros(n, bool).at[rows].set(free), last.number, ~fits)
