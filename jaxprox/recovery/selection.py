"""The best support of one size, or of the size that the evidence chooses."""

import dataclasses
import math

import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import FALSE, TRUE, int32, weighted
from jaxprox._jax.phases import at_own_pace, each
from jaxprox.losses.linear import LinearLoss
from jaxprox.recovery import included, multistart, refit
from jaxprox.recovery.descent import Found
from jaxprox.recovery.evidence import Goal
from jaxprox.recovery.models import Fit
from jaxprox.recovery.problem import Options, Problem, run
from jaxprox.recovery.pursuit import pursuit
from jaxprox.recovery.supports import EMPTY
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds

_FEW_COLUMNS = 64
_GROWTH, _NEAR_THE_LIMIT = 2, 0.85
_SHARED_SIZES = 8
_REMEDY = "lower n_starts or max_k"


def of_size(
    loss: LinearLoss,
    k: int,
    max_k: int | None,
    include: np.ndarray | None,
    options: Options,
    polish: bool = True,
) -> Solution:
    """Every k up to `max_k` shares one program. Without it, each eight sizes do."""
    included.require_room(include, k, "k")
    n_slots = max_k or min(loss.A.shape[1], max(k + -k % _SHARED_SIZES, _SHARED_SIZES))
    search = _of_size if polish or not options.n_starts else _of_relaxed_starts
    pursues = not (options.n_starts or options.nonnegative) and include is None
    return run(
        search, loss, k, include, options._replace(n_slots=n_slots, pursues=pursues), _REMEDY
    )


def of_any_size(
    loss: LinearLoss, max_k: int | None, include: np.ndarray | None, options: Options
) -> Solution:
    """Outside `jit`, a default `max_k` doubles for as long as the result comes near it."""
    given = int(included.count(include))
    most = max(_most_columns(loss), given)
    size = min(default_max_k(loss) + given, most) if max_k is None else max_k
    included.require_room(include, size, "max_k")
    while True:
        limit = size + 1 if size >= most else size if max_k else math.ceil(_NEAR_THE_LIMIT * size)
        solution = run(_of_any_size, loss, limit, include, options._replace(n_slots=size), _REMEDY)
        may_grow = max_k is None and not _inputs.is_traced(solution.status)
        if not (may_grow and int(solution.status) == Status.SIZE_LIMIT):
            return solution
        size = min(_GROWTH * size, most)


def default_max_k(loss: LinearLoss) -> int:
    """Time grows with it, so it is generous but grows slowly with the rows."""
    (m, n), most = loss.A.shape, _most_columns(loss)
    return most if n <= min(most, _FEW_COLUMNS) else min(most, math.ceil(4 * m**0.5))


def _most_columns(loss: LinearLoss) -> int:
    """One more would fit any y."""
    m, n = loss.A.shape
    return max(min(n, m - 1 - loss.intercept), 1)


def _of_size(problem: Problem, k: Array, options: Options) -> Solution:
    found, _ = _search(problem, problem.model.goal(k), options)
    return _solution(problem, found, _refitted(problem, found.fit))


def _of_relaxed_starts(problem: Problem, k: Array, options: Options) -> Solution:
    found = multistart.without_swaps(problem.model, k, options)
    return _solution(problem, found, _refitted(problem, found.fit))


def _of_any_size(problem: Problem, limit: Array, options: Options) -> Solution:
    """A result of `limit` columns or more gets `SIZE_LIMIT`. Above the slots, none does."""
    model, n_slots = problem.model, options.n_slots
    found, larger_is_better = _search(problem, model.goal(int32(n_slots), True), options)
    size, fitted = found.fit.size, _refitted(problem, found.fit)
    at_limit = (size >= limit) | (larger_is_better & (limit <= n_slots))
    if not model.exact:
        return _solution(problem, found, fitted, at_limit)

    cost = model.xp.maximum(refit.relative_cost(problem, fitted)[0], found.fit.floor)
    ratio = model.evidence.ratio(cost, size.astype(cost.dtype))
    posterior_mean = fitted._replace(x=weighted(1 - 1 / ratio, fitted.x))
    solution = _solution(problem, found, posterior_mean, at_limit)
    scores = blank_if_bad(solution.status, _scores(problem, found))
    return dataclasses.replace(solution, scores=scores)


def _search(problem: Problem, goal: Goal, options: Options) -> tuple[Found, Array]:
    model = problem.model
    if options.n_starts:
        first = pursuit(model, goal, problem.first_column)[0]
        return at_own_pace(lambda: multistart.search(model, goal, first, options))
    support, costs = pursuit(model, goal, int32(EMPTY))
    fit = model.fit(support)
    value = goal.value(fit.cost, fit.floor, fit.size)
    return Found(fit, value, TRUE, costs, fit.size), FALSE


def _solution(
    problem: Problem, found: Found, fitted: refit.Coefficients, at_limit: Array = FALSE
) -> Solution:
    status = first_that_holds(
        (at_limit, Status.SIZE_LIMIT),
        (~found.settled, Status.STEP_LIMIT),
        otherwise=Status.CONVERGED.value,
    )
    return refit.solution(problem, fitted, status, found.moves)


def _scores(problem: Problem, found: Found) -> Array:
    """Other sizes have the tableau's estimates, whose rounding must not pass the exact fit."""
    xp, best = problem.model.xp, -found.value
    sizes = xp.arange(len(found.costs), dtype=np.int32)
    costs = xp.minimum.accumulate(found.costs)
    below = xp.minimum(problem.model.evidence.score(costs, sizes), best - 1e-6 * (1 + abs(best)))
    return xp.where(sizes == found.fit.size, best, below)


def _refitted(problem: Problem, fit: Fit) -> refit.Coefficients:
    """Under signs, each column of y may use another part of the shared support."""
    model = problem.model
    if not model.nonnegative or model.y.shape[1] == 1:
        return refit.refitted(problem, fit)

    def one(ys: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        part = multistart.within(dataclasses.replace(model, y=ys[0][:, None]), fit.support)
        fitted = refit.refitted(problem._replace(data=problem.data._replace(y=ys[1])), part)
        places = fit.support[:, None] == part.support[None]
        x, doubt = (model.xp.where(places, a, 0).sum(1) for a in (fitted.x.T, fitted.doubt[None]))
        return x, fitted.level[0], doubt

    x, level, doubts = each(one, (model.y.T, problem.data.y.T))
    block = refit.block_of(problem, fit.support)
    return refit.Coefficients(fit.support, block, x.T, level, FALSE, doubts.max(0))
