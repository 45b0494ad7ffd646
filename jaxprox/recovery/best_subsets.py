"""The best subset of every size, in one compilation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._jax.batching import at_own_pace, when
from jaxprox._jax.compiling import jit
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearLoss
from jaxprox.recovery import refit, search
from jaxprox.recovery.models import Squares
from jaxprox.recovery.problem import prepared, require_memory, shaped_like
from jaxprox.recovery.pursuit import pursuit
from jaxprox.recovery.scores import Goal
from jaxprox.recovery.search import FULL, NEAREST_MINIMUM, Effort, Extent
from jaxprox.solvers.solution import Solution, Status, blank_if_bad


def best_subsets(loss: Loss, max_k: int) -> Solution:
    """For each k from 0 to `max_k`, the x with at most k nonzeros that makes the loss least.

    It is the search of `recover`, and so a heuristic. Each size also starts from its neighbours, so
    the loss never rises with k. Rows of weight zero play no part, so `jax.vmap` over the weights
    gives the folds of a cross-validation. The result is differentiable in the loss's data on each
    support.

    Args:
        loss: `LeastSquares` or `Logistic`, of a dense or a sparse matrix. If y is a matrix, its
            columns share each support.
        max_k: The largest size, a concrete integer. The intercept does not count.

    Returns:
        A `Solution` whose fields have a new first axis, with one entry for each size. `residual`
        is the square root of the loss over that at size 0. `scores` holds the evidence for each
        size. The status is `NO_MINIMISER` where a subset separates the classes and has no ridge.

    Examples:
        >>> A = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]]
        >>> for x in jp.best_subsets(jp.LeastSquares(A, [2.0, 3.0, 1.0]), 2).x:
        ...     print(*(f"{entry:.2f}" for entry in x))
        0.00 0.00 0.00
        0.00 0.00 2.00
        0.00 1.50 1.50
    """
    if not isinstance(loss, LinearLoss) or callable(loss.A):
        raise TypeError(
            "loss must be jp.LeastSquares(A, y) or jp.Logistic(A, y) with a matrix A, got "
            f"{_inputs.show(loss)}; for a function, use minimize with relax(TopK(k), delta)."
        )
    bound, x0 = loss._bind(None)
    max_k = _inputs.integer(max_k, "max_k", high=len(x0))
    require_memory(bound, max_k, Effort().n_starts, "lower max_k")
    solution = _best_subsets(bound, x0, max_k)
    return dataclasses.replace(solution, x=loss._result_like(None, solution.x))


class _Row(NamedTuple):
    """The best that is known at one size."""

    support: Array
    value: Array
    settled: Array
    moves: Array


class _Task(NamedTuple):
    """One search. The tasks are rows of integers, so that one scan runs them all."""

    k: Any
    source: Any
    """The size whose support it starts from."""
    n_descents: Any
    n_legs: Any
    chooses: Any = 0
    """1 if the evidence chooses the size, up to k."""


@jit("max_k", large=True)
def _best_subsets(loss: LinearLoss, x0: Array, max_k: int) -> Solution:
    n_slots = max(max_k, 1)
    problem = prepared(loss, x0, n_slots, False)
    model = problem.model
    first = pursuit(model, Goal(jnp.int32(max_k), False), n_slots, problem.first_column)

    def finish(row: _Row, k: Array) -> Solution:
        fit = model.fit(row.support)
        status = jnp.where(row.settled, jnp.int32(Status.CONVERGED.value), Status.STEP_LIMIT.value)
        solution = refit.solution(problem, refit.refitted(problem, fit), status, row.moves)
        score = model.evidence.score(jnp.maximum(fit.cost, fit.floor), k)
        solution = dataclasses.replace(solution, scores=blank_if_bad(solution.status, score))
        return shaped_like(x0, solution)

    table = at_own_pace(lambda: _table(model, first, max_k))
    return lax.map(lambda entry: finish(*entry), (table, jnp.arange(max_k + 1)))


def _table(model: Squares, first: Array, max_k: int) -> _Row:
    """Searches from the largest size down, and then up again, each from its neighbour's support.

    On a large matrix only the largest size and the one that the evidence chooses get every start,
    and the way up visits only the sizes that are worse than the one below.
    """
    small, sizes = search.is_small(model), range(1, max_k + 1)
    downwards = FULL if small else NEAREST_MINIMUM
    tasks = [_Task(max_k, max_k, *FULL)]
    tasks += [] if small else [_Task(max_k, max_k, *FULL, chooses=1)]
    tasks += [_Task(k, k + 1, *downwards) for k in reversed(sizes[:-1])]
    tasks += [_Task(k, k - 1, *NEAREST_MINIMUM) for k in sizes]

    def improved(table: _Row, task: _Task) -> _Row:
        goal = Goal(task.k, False if small else task.chooses > 0)
        extent = Extent(task.n_descents, task.n_legs)
        found, _ = search.search(model, goal, table.support[task.source], Effort(), extent)
        size = model.size(found.fit.support)
        k = jnp.where(goal.chooses, size, task.k)
        value = Goal(k, False).value(model.evidence, found.fit.cost, found.fit.floor, size)
        old = jax.tree.map(lambda a: a[k], table)
        new = optax.tree.where(
            value < old.value, _Row(found.fit.support, value, found.settled, old.moves), old
        )
        new = new._replace(moves=old.moves + found.moves)
        return jax.tree.map(lambda a, entry: a.at[k].set(entry), table, new)

    def advance(table: _Row, row: Array) -> tuple[_Row, None]:
        task = _Task(*row)
        worse = table.value[task.source] < table.value[task.k]
        needed = small | (task.source >= task.k) | worse
        return when(needed, lambda: improved(table, task), table), None

    table = _Row(
        support=jnp.full((max_k + 1, len(first)), model.columns.n, jnp.int32).at[max_k].set(first),
        value=jnp.full(max_k + 1, jnp.inf, model.y_rounding.dtype),
        settled=jnp.ones(max_k + 1, bool),
        moves=jnp.zeros(max_k + 1, jnp.int32),
    )
    return lax.scan(advance, table, jnp.array(tasks, jnp.int32))[0]
