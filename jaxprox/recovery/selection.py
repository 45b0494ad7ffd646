"""The best support of one size, or of the size that the evidence chooses."""

import dataclasses
import math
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
    polish: bool = True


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
    return _run(loss, k, n_slots + 1, n_slots, False, options)


def of_any_size(loss: LinearLoss, max_k: int | None, options: Options) -> Solution:
    """Outside `jit`, a default `max_k` doubles for as long as the result comes near it."""
    size, most = default_max_k(loss) if max_k is None else max_k, _most_columns(loss)
    while True:
        crowded = size + 1 if size >= most else size if max_k else math.ceil(0.85 * size)
        solution = _run(loss, size, crowded, size, True, options)
        may_grow = max_k is None and not _inputs.is_traced(solution.status)
        if not (may_grow and solution.status == Status.SIZE_LIMIT.value):
            return solution
        size = min(_GROWTH * size, most)


def _run(
    loss: LinearLoss, k: int, crowded: int, n_slots: int, chooses: bool, options: Options
) -> Solution:
    """A result of `crowded` columns or more gets `SIZE_LIMIT`. Above `n_slots`, none does."""
    bound, x0 = loss._bind(None)
    require_memory(bound, n_slots, options.effort.n_starts, "lower n_starts or max_k")
    solution = _select(bound, x0, np.int32(k), np.int32(crowded), n_slots, chooses, options)
    return dataclasses.replace(solution, x=loss._result_like(None, solution.x))


@jit("n_slots", "chooses", "options", large=True)
def _select(
    loss: LinearLoss,
    x0: Array,
    k: Array,
    crowded: Array,
    n_slots: int,
    chooses: bool,
    options: Options,
) -> Solution:
    problem, goal = prepared(loss, x0, n_slots, options.nonnegative), Goal(k, chooses)
    model = problem.model
    if options.polish:
        first = pursuit(model, goal, n_slots, problem.first_column)
        found, cramped = at_own_pace(
            lambda: search.search(model, goal, first, options.effort, True)
        )
    else:
        found = search.without_swaps(model, goal, n_slots, options.effort)
        cramped = jnp.bool(False)

    size, fitted = model.size(found.fit.support), _refitted(problem, found.fit)
    if chooses and model.exact:  # The posterior mean.
        cost = jnp.maximum(refit.relative_cost(problem, fitted)[0], found.fit.floor)
        ratio = model.evidence.ratio(cost, size.astype(cost.dtype))
        fitted = fitted._replace(x=fitted.x * (1 - 1 / ratio).astype(fitted.x.dtype))
    status = first_that_holds(
        ((size >= crowded) | (cramped & (crowded <= n_slots)), Status.SIZE_LIMIT),
        (~found.settled, Status.STEP_LIMIT),
        otherwise=Status.CONVERGED.value,
    )
    solution = shaped_like(x0, refit.solution(problem, fitted, status, found.moves))
    if chooses and model.exact:
        scores = blank_if_bad(solution.status, _scores(problem, found))
        solution = dataclasses.replace(solution, scores=scores)
    return solution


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
