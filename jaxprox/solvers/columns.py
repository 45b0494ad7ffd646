"""A matrix y whose penalty is a sum over its columns: a problem for each, judged by itself."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import namespace
from jaxprox._inputs import PyTree
from jaxprox._jax import phases
from jaxprox._jax.queues import Lanes
from jaxprox.penalties import columns
from jaxprox.solvers.problem import Problem, Stages
from jaxprox.solvers.solution import Solution, Status, first_that_holds

Solve = Callable[[Problem], Solution]

_WORST_FIRST = Status.NONFINITE_INPUT, Status.DIVERGED, Status.STEP_LIMIT
"""Any other failure comes after these, and before CONVERGED."""


def axis_of(problem: Problem) -> int | None:
    """As `penalties.columns.axis_of_columns`. It is None too unless there are several columns."""
    loss, _, x0, _, transform, step = problem
    if not loss._has_matrix or transform is not None or step is not None:
        return None
    several = np.ndim(loss.y) == 2 and x0.shape[1] > 1
    return columns.axis_of_columns(problem.one_penalty, x0) if several else None


def like_one(problem: Problem, axis: int) -> Problem:
    """The problem of the first column, with any y."""
    y, x0 = (_inputs.zeros_like(a)[:, 0] for a in (problem.loss.y, problem.x0))
    penalty = _penalties(problem, axis)(0)
    return problem._replace(loss=problem.loss._with(y=y), penalty=penalty, x0=x0)


def in_turn(solve: Solve, problem: Problem, axis: int) -> Solution:
    """On the host."""
    loss, penalties = problem.loss, _penalties(problem, axis)
    each = [
        solve(problem._replace(loss=loss._with(y=y), penalty=penalties(j), x0=x0))
        for j, (y, x0) in enumerate(
            zip(np.asarray(loss.y).T, np.asarray(problem.x0).T, strict=True)
        )
    ]
    return _joined(phases.stacked(each))._from(method=each[-1].method)


def as_lanes(solve: Solve, problem: Problem, axis: int) -> Solution:
    """Under a trace."""
    loss, penalty, x0 = problem[:3]
    penalty, flags = columns.split(penalty, axis, problem.settings.of_a_path)

    def one(lane: PyTree) -> Solution:
        return solve(problem._replace(loss=loss._with(y=lane[0]), penalty=lane[1], x0=lane[2]))

    lanes = Lanes((loss.y.T, penalty, x0.T), [True, flags, True], x0.shape[1])
    return _joined(lanes.side_by_side(one))


def _penalties(problem: Problem, axis: int) -> Callable[[int], PyTree]:
    """That of each column."""
    if isinstance(problem.penalty, Stages):
        parts = [columns.split(penalty, axis) for penalty in problem.penalty.each]
        return lambda j: Stages([columns.one(*part, j) for part in parts])
    part = columns.split(problem.penalty, axis, problem.settings.of_a_path)
    return lambda j: columns.one(*part, j)


def _joined(each: PyTree) -> Solution:
    """Its fields have a first axis for the columns. The worst of them speaks for all."""
    xp = namespace(each.status)
    cases = (((each.status == code.value).any(0), code) for code in _WORST_FIRST)
    return Solution(
        xp.moveaxis(each.x, 0, -1),
        first_that_holds(*cases, otherwise=each.status.max(0)),
        each.steps.max(0),
        each.residual.max(0),
        guarantee=each.guarantee.min(0),
        error_bound=_length(each.error_bound),
        intercept=None if each.intercept is None else xp.moveaxis(each.intercept, 0, -1),
    )


def _length(bounds: Array) -> Array:
    xp, most = namespace(bounds), bounds.max(0)
    length = most * ((bounds / most[None]) ** 2).sum(0) ** 0.5
    return xp.where((most > 0) & (most < np.inf), length, most)
