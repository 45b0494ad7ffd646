"""The best subset of every size. Each search starts from the support of a neighbouring size."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import (
    Carry,
    namespace,
    put,
    squared,
    top,
)
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._jax.phases import at_own_pace, each, select, when, while_loop
from jaxprox.linalg.padding import padded
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.multinomial import Multinomial
from jaxprox.recovery import included, multistart, refit, supports
from jaxprox.recovery.models import Fit, Likelihood, Squares
from jaxprox.recovery.multistart import FULL, NEAREST_MINIMUM, Extent
from jaxprox.recovery.problem import Options, Problem, run
from jaxprox.recovery.pursuit import pursuit
from jaxprox.recovery.schedules import is_small
from jaxprox.recovery.supports import EMPTY
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds


@unguarded
def best_subsets(loss: Loss, max_k: int, *, include: ArrayLike | None = None) -> Solution:
    """For each k from 0 to `max_k`, the x with at most k nonzeros that makes the loss least.

    It is the search of `recover`, and so a heuristic. Each size also starts from its neighbours, so
    the loss never rises with k. Rows of weight zero play no part, so `jax.vmap` over the weights
    gives the folds of a cross-validation. The result is differentiable in the loss's data on each
    support.

    Args:
        loss: `LeastSquares`, `Logistic`, `Poisson` or `Huber`, of a dense or a sparse matrix. If y
            is a matrix, its columns share each support.
        max_k: The largest size, a concrete integer. The intercept does not count.
        include: Columns that every subset holds, as for `recover`. They count in k. The entries for
            sizes too small for them repeat their fit, with `SIZE_LIMIT` and a score of -inf.

    Returns:
        A `Solution` whose fields have a new first axis, with one entry for each size. `residual`
        is the square root of the loss over that at size 0. `scores` holds the evidence for each
        size. The status is `NO_MINIMISER` where a subset separates the classes and has no ridge.
        The evidence for least squares takes weights that are not whole numbers for precisions. If
        they are survey weights it then favours too many columns, and `SparseRegressor` does not.

    Examples:
        >>> A = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
        >>> for x in jp.best_subsets(jp.LeastSquares(A, [2.0, 3.0, 1.0]), 2).x:
        ...     print(*(f"{entry:.2f}" for entry in x))
        0.00 0.00 0.00
        0.00 0.00 2.00
        0.00 1.50 1.50
    """
    if isinstance(loss, Multinomial):
        raise TypeError(
            "loss cannot be Multinomial here; use minimize with Grouped(relax(TopK(k), delta)), "
            "or Logistic for each class against the rest."
        )
    if not isinstance(loss, LinearLoss) or callable(loss.A):
        raise TypeError(
            "loss must be LeastSquares, Logistic, Poisson or Huber with a matrix A, got "
            f"{_inputs.show(loss)}; for a function, use minimize with relax(TopK(k), delta)."
        )
    max_k = _inputs.integer(max_k, "max_k", high=loss.A.shape[1])
    include = included.marks(include, loss.A.shape[1], getattr(loss, "_names", None))
    included.require_room(include, max_k, "max_k")
    search = _every_size if max_k else _size_zero
    return run(search, loss, max_k, include, Options(n_slots=max(max_k, 1)), "lower max_k")


class _Row(NamedTuple):
    """The best that is known at one size."""

    support: Array
    """With its strongest columns first."""
    value: Array
    settled: Array
    moves: Array


class _Task(NamedTuple):
    """One search. The tasks are rows of integers, so that one loop runs them all."""

    k: Any
    source: Array | int
    """The size whose support it starts from."""
    n_descents: Array | int
    n_stages: Array | int
    chooses: Array | int = 0
    """1 if the evidence chooses the size, up to k."""


def _every_size(problem: Problem, max_k: Array, options: Options) -> Solution:
    model = problem.model
    first = pursuit(model, model.goal(max_k), problem.first_column)[0]

    def finish(entry: tuple[_Row, Array]) -> Solution:
        row, k = entry
        fit = model.fit(row.support)
        status = first_that_holds(
            (k < model.n_included, Status.SIZE_LIMIT),
            (row.settled, Status.CONVERGED),
            otherwise=Status.STEP_LIMIT.value,
        )
        solution = refit.solution(problem, refit.refitted(problem, fit), status, row.moves)
        score = model.evidence.score(model.xp.maximum(fit.cost, fit.floor), k)
        return dataclasses.replace(solution, scores=blank_if_bad(solution.status, score))

    if isinstance(model, Likelihood) and model.formulas.has_kinks:
        table, share = at_own_pace(functools.partial(_table_with_outliers, model, first, options))
        model = model.with_outliers(share)
    else:
        table = at_own_pace(lambda: _table(model, first, options))
    return each(finish, (table, model.xp.arange(model.n_slots + 1, dtype=np.int32)))


def _size_zero(problem: Problem, max_k: Array, options: Options) -> Solution:
    """A search has one slot at least."""
    return jax.tree.map(lambda a: a[:1], _every_size(problem, max_k, options))


def _table(model: Squares, first: Array, options: Options) -> _Row:
    """Searches from the largest size down, and then up again.

    On a large matrix only the largest size and the one that the evidence chooses get every start,
    and the way up visits only the sizes that are worse than the one below.
    """
    xp, small, max_k = model.xp, is_small(model), model.n_slots
    downwards = FULL if small else NEAREST_MINIMUM
    tasks = [_Task(max_k, max_k, *FULL)]
    tasks += [] if small else [_Task(max_k, max_k, *FULL, chooses=1)]
    tasks += [_Task(k, k + 1, *downwards) for k in range(max_k - 1, 0, -1)]
    tasks += [_Task(k, k - 1, *NEAREST_MINIMUM) for k in range(1, max_k + 1)]
    rows = xp.array(tasks, np.int32)

    def improved(table: _Row, task: _Task) -> _Row:
        goal = model.goal(task.k, False if small else task.chooses > 0)
        start = supports.first(task.k, table.support[task.source])
        extent = Extent(task.n_descents, task.n_stages)
        found, _ = multistart.search(model, goal, start, options, extent)
        fit, k = found.fit, xp.where(goal.chooses, found.fit.size, task.k)
        old, value = (
            _Row(*(a[k] for a in table)),
            model.goal(k).value(fit.cost, fit.floor, fit.size),
        )
        new = _Row(
            padded(_by_strength(model, fit), max_k, fill=EMPTY), value, found.settled, old.moves
        )
        new = select(value < old.value, new, old)._replace(moves=old.moves + found.moves)
        return _Row(*(put(a, k, entry) for a, entry in zip(table, new, strict=True)))

    def advance(state: Carry) -> Carry:
        table, task = state[0], _Task(*rows[state[1]])
        worse = table.value[task.source] < table.value[task.k]
        needed = small | (task.source >= task.k) | worse
        if model.columns.include is not None:
            needed &= task.k > model.n_included
        return when(needed, lambda: improved(table, task), table), state[1] + 1

    start = _blank(model, first), np.int32(0)
    return while_loop(lambda state: state[1] < len(tasks), advance, start)[0]


def _table_with_outliers(model: Likelihood, first: Array, options: Options) -> tuple[_Row, Array]:
    """Costs leave out most of any wild outlier. If a subset explains those, all is done again."""

    def search(state: Carry) -> Carry:
        return _table(model.with_outliers(state[1] + 1), first, options), state[1] + 1

    def needed(state: Carry) -> Array:
        explained = (state[0].value < 0).any() & (model.formulas.outliers() > 0)
        return (state[1] < 0) | ((state[1] == 0) & explained)

    return while_loop(needed, search, (_blank(model, first), -model.xp.ones_like(model.y_rounding)))


def _blank(model: Squares, first: Array) -> _Row:
    xp, max_k = model.xp, model.n_slots
    return _Row(
        support=xp.concatenate([xp.tile(model.smallest, (max_k, 1)), first[None]]),
        value=xp.full(max_k + 1, np.inf, model.y_rounding.dtype),
        settled=xp.ones(max_k + 1, bool),
        moves=xp.zeros(max_k + 1, np.int32),
    )


def _by_strength(model: Squares, fit: Fit) -> Array:
    """The support, in the order of what the removal of each column would cost."""
    costs = squared(fit.x).sum(1) / fit.basis.variances
    if (include := model.columns.include) is not None:
        costs = model.xp.where(included.among(fit.support, include), np.inf, costs)
    return fit.support[top(namespace(costs).where(fit.support != EMPTY, costs, -1), len(costs))]
