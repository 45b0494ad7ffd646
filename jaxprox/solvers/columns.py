"""A matrix y whose penalty is a sum over its columns: a problem for each, judged by itself."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.queues import Lanes
from jaxprox.losses.base import Loss
from jaxprox.penalties import columns
from jaxprox.solvers import compiled, host
from jaxprox.solvers.batch import admm
from jaxprox.solvers.batch import stages as batch
from jaxprox.solvers.penalised import Traits
from jaxprox.solvers.solution import Settings, Solution, Status, first_that_holds

_WORST_FIRST = Status.NONFINITE_INPUT, Status.DIVERGED, Status.STEP_LIMIT
"""Any other failure comes after these, and before CONVERGED."""


def axis_of(loss: Loss, penalty: PyTree, x0: PyTree) -> int | None:
    """As `penalties.columns.axis_of_columns`. It is None too unless there are several columns."""
    if not loss._has_matrix or np.ndim(vars(loss)["y"]) != 2 or x0.shape[1] < 2:
        return None
    return columns.axis_of_columns(penalty, x0)


def fewest(loss: Any, penalty: PyTree, x0: Array, settings: Settings) -> int:
    """The number of columns that are solved together. ADMM finds the better support for a jump."""
    jumps = settings.default_start and Traits.of(penalty, True).jumps
    return 2 if jumps and admm.repays(loss.A.shape, x0.shape[1]) else batch.fewest(loss)


def on_the_host(loss: Any, penalty: PyTree, x0: Array, settings: Settings, axis: int) -> Solution:
    y, starts = np.asarray(loss.y), np.asarray(x0)
    parts = [columns.split(p, axis) for p in host.stages_of(penalty, settings)]

    def column(j: int) -> Solution:
        each = [columns.one(*part, j) for part in parts]
        own = each if settings.of_a_path else each[0]
        return host.solve(loss._with(y=y[:, j]), own, starts[:, j], settings)

    found = map(column, range(y.shape[1]))
    return _joined(jax.tree.map(lambda *fields: np.stack(fields), *found))


@jit("axis", "least", large=True)
def solve(
    loss: Any, penalty: PyTree, x0: Array, settings: Settings, axis: int, least: int
) -> Solution:
    penalty, flags = columns.split(penalty, axis, settings.of_a_path)

    def one(lane: Any) -> Solution:
        return compiled.solve(loss._with(y=lane[0]), lane[1], lane[2], settings, least)

    return _joined(
        Lanes((loss.y.T, penalty, x0.T), [True, flags, True], x0.shape[1]).side_by_side(one)
    )


def _joined(each: Any) -> Solution:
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
    with np.errstate(all="ignore"):
        length = most * ((bounds / most[None]) ** 2).sum(0) ** 0.5
    return xp.where((most > 0) & (most < np.inf), length, most)
