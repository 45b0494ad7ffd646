"""The best support of one size, or of the size that the evidence chooses."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._jax.batching import at_own_pace
from jaxprox._jax.compiling import jit
from jaxprox.losses.linear import LinearLoss
from jaxprox.recovery import refit, search
from jaxprox.recovery.descent import Found
from jaxprox.recovery.models import Fit
from jaxprox.recovery.problem import Problem, prepared, require_memory, shaped_like
from jaxprox.recovery.pursuit import pursuit
from jaxprox.recovery.scores import Goal
from jaxprox.recovery.search import Effort
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds

_FEW_COLUMNS = 64
_GROWTH = 2


class Options(NamedTuple):
    effort: Effort = Effort()
    nonnegative: bool = False


def default_max_k(loss: LinearLoss) -> int:
    """Time grows with it, so it is generous but grows slowly with the rows."""
    (m, n), most = loss.A.shape, _most_columns(loss)
    return most if n <= min(most, _FEW_COLUMNS) else min(most, math.ceil(4 * m**0.5))


def _most_columns(loss: LinearLoss) -> int:
    """One more would fit any y."""
    m, n = loss.A.shape
    return max(min(n, m - 1 - loss.intercept), 1)


def of_size(loss: LinearLoss, k: int, n_slots: int, options: Options) -> Solution:
    """Every k up to `n_slots` shares one compilation."""
    return _run(_of_size, loss, k, n_slots, options)


def of_relaxed_starts(loss: LinearLoss, k: int, n_slots: int, options: Options) -> Solution:
    """The same with no local search."""
    return _run(_of_relaxed_starts, loss, k, n_slots, options)


def of_any_size(loss: LinearLoss, max_k: int | None, options: Options) -> Solution:
    """Outside `jit`, a default `max_k` doubles for as long as the result comes near it."""
    size, most = default_max_k(loss) if max_k is None else max_k, _most_columns(loss)
    while True:
        limit = size + 1 if size >= most else size if max_k else math.ceil(0.85 * size)
        solution = _run(_of_any_size, loss, limit, size, options)
        may_grow = max_k is None and not _inputs.is_traced(solution.status)
        if not (may_grow and solution.status == Status.SIZE_LIMIT.value):
            return solution
        size = min(_GROWTH * size, most)


def _run(
    program: Callable[..., Solution], loss: LinearLoss, size: int, n_slots: int, options: Options
) -> Solution:
    bound, x0 = loss._bind(None)
    require_memory(bound, n_slots, options.effort.n_starts, "lower n_starts or max_k")
    solution = program(bound, x0, np.int32(size), n_slots, options)
    return dataclasses.replace(solution, x=loss._result_like(None, solution.x))


@jit("n_slots", "options", large=True)
def _of_size(loss: LinearLoss, x0: Array, k: Array, n_slots: int, options: Options) -> Solution:
    problem = prepared(loss, x0, n_slots, options.nonnegative)
    found, _ = _search(problem, Goal(k, False), n_slots, options.effort)
    return _solution(problem, x0, found, _refitted(problem, found.fit))


@jit("n_slots", "options", large=True)
def _of_relaxed_starts(
    loss: LinearLoss, x0: Array, k: Array, n_slots: int, options: Options
) -> Solution:
    problem = prepared(loss, x0, n_slots, options.nonnegative)
    found = search.without_swaps(problem.model, Goal(k, False), n_slots, options.effort)
    return _solution(problem, x0, found, _refitted(problem, found.fit))


@jit("n_slots", "options", large=True)
def _of_any_size(
    loss: LinearLoss, x0: Array, limit: Array, n_slots: int, options: Options
) -> Solution:
    """A result of `limit` columns or more gets `SIZE_LIMIT`. Above `n_slots`, none does."""
    problem = prepared(loss, x0, n_slots, options.nonnegative)
    model, goal = problem.model, Goal(jnp.int32(n_slots), True)
    found, larger_is_better = _search(problem, goal, n_slots, options.effort)
    size, fitted = model.size(found.fit.support), _refitted(problem, found.fit)
    at_limit = (size >= limit) | (larger_is_better & (limit <= n_slots))
    if not model.exact:
        return _solution(problem, x0, found, fitted, at_limit)

    cost = jnp.maximum(refit.relative_cost(problem, fitted)[0], found.fit.floor)
    ratio = model.evidence.ratio(cost, size.astype(cost.dtype))
    posterior_mean = fitted._replace(x=fitted.x * (1 - 1 / ratio).astype(fitted.x.dtype))
    solution = _solution(problem, x0, found, posterior_mean, at_limit)
    scores = blank_if_bad(solution.status, _scores(problem, found))
    return dataclasses.replace(solution, scores=scores)


def _search(problem: Problem, goal: Goal, n_slots: int, effort: Effort) -> tuple[Found, Array]:
    first = pursuit(problem.model, goal, n_slots, problem.first_column)
    return at_own_pace(lambda: search.search(problem.model, goal, first, effort, search.FULL))


def _solution(
    problem: Problem,
    x0: Array,
    found: Found,
    fitted: refit.Coefficients,
    at_limit: Array | bool = False,
) -> Solution:
    status = first_that_holds(
        (jnp.bool(at_limit), Status.SIZE_LIMIT),
        (~found.settled, Status.STEP_LIMIT),
        otherwise=Status.CONVERGED.value,
    )
    return shaped_like(x0, refit.solution(problem, fitted, status, found.moves))


def _scores(problem: Problem, found: Found) -> Array:
    """Other sizes have the tableau's estimates, whose rounding must not pass the exact fit."""
    sizes, best = jnp.arange(len(found.costs), dtype=jnp.int32), -found.value
    scores = problem.model.evidence.score(lax.cummin(found.costs), sizes)
    below = jnp.minimum(scores, best - 1e-6 * (1 + jnp.abs(best)))
    return jnp.where(sizes == problem.model.size(found.fit.support), best, below)


def _refitted(problem: Problem, fit: Fit) -> refit.Coefficients:
    """Under signs, each column of y may use another part of the shared support."""
    if not problem.model.nonnegative or problem.data.y.shape[1] == 1:
        return refit.refitted(problem, fit)

    def one(ys: tuple[Array, Array]) -> tuple[Array, Array]:
        part = search.within(dataclasses.replace(problem.model, y=ys[0][:, None]), fit.support)
        data = problem.data._replace(y=ys[1][:, None])
        fitted = refit.refitted(problem._replace(data=data), part)
        places = fit.support[:, None] == part.support[None]
        return jnp.where(places, fitted.x.T, 0).sum(1), fitted.level[0]

    x, level = lax.map(one, (problem.model.y.T, problem.data.y.T))
    return refit.Coefficients(fit.support, x.T, level, jnp.bool(False))
