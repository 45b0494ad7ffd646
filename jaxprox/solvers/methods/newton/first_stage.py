"""The start for a penalty whose prox jumps.

From zero, such a prox stops at the first of many fixed points. So the first steps use a continuous
stand-in: the lasso for an elementwise penalty, and the relaxation with a falling delta for others.
With a matrix y they are steps of ADMM, which finds better supports.
"""

import functools

import numpy as np
from jax import Array

from jaxprox._arrays import Carry, int32, namespace
from jaxprox._jax.phases import phase, select, stepwise, when, while_loop
from jaxprox.linalg.krylov import length
from jaxprox.solvers.methods.newton import accelerated, passes, working_sets
from jaxprox.solvers.methods.newton.model import Model
from jaxprox.solvers.methods.newton.passes import Posed, Start
from jaxprox.solvers.methods.shared_admm import admm
from jaxprox.solvers.penalised import DELTAS, Penalised

_STEPS_EACH = 30


def run(problem: Posed, start: Start, max_steps: Array) -> tuple[Start, Array]:
    """The new start, and the number of steps that it took, which is less than `max_steps`."""
    objective, c, xp = problem.objective, problem.penalty.coordinates, namespace(start.x)
    A = objective.matrix
    columns = 1 if A is None else start.at.x.size // A.shape[1]
    if columns > 1 and objective.has_gram and admm.applies(A) and admm.repays(A.shape, columns):
        return _by_admm(problem, start, max_steps)
    most = xp.minimum(int32(_STEPS_EACH), max_steps // (2 * len(DELTAS)))
    zeros, deltas = xp.zeros_like(start.x), xp.asarray(DELTAS, start.x.dtype)
    # The curvature at the start serves throughout, and is shortened if it leads uphill.
    on = problem.constant or working_sets.on_all_rows(objective, start.at, once=True)

    def advance(state: Carry) -> Carry:
        at, factor, radius, steps, stage = state
        model, part = passes.modelled(problem, on, at, zeros)
        unit = model.penalty.unit
        x, factor, taken, distance = (_descend if A else stepwise(_descend))(
            model, deltas[stage], factor, most, None if objective.quadratic else radius / unit
        )
        new = objective.expand(c.tree(part.place(x * unit, zeros)))
        kept = objective.quadratic or new.value <= start.at.value
        radius = select(kept, radius, distance * unit / 4)
        return select(kept, new, at), factor, radius, steps + taken, stage + int32(1)

    half, inf, none = xp.full((), 0.5, zeros.dtype), xp.full((), np.inf, zeros.dtype), int32(0)
    first = start.at, half, inf, none, none
    at, _, _, steps, _ = while_loop(lambda state: state[-1] < len(DELTAS), advance, first)
    return start._replace(x=c.flat(at.x), at=at), steps


def _by_admm(problem: Posed, start: Start, max_steps: Array) -> tuple[Start, Array]:
    """The columns of a matrix y repay an eigendecomposition."""
    (objective, penalty, _), c = problem, problem.penalty.coordinates

    def stage() -> tuple[Start, Array]:
        x = _rise(admm.spectrum(objective, penalty), penalty, start.at.gradient)  # type: ignore[arg-type]
        return start._replace(x=x, at=objective.expand(c.tree(x))), int32(admm.FIRST_STAGE)

    return when(max_steps > admm.FIRST_STAGE, stage, (start, int32(0)))


@phase()
def _rise(spectrum: admm.Spectrum, penalty: Penalised, gradient: Array) -> Array:
    return admm.first_stage(spectrum, penalty, admm.target(spectrum, gradient)).z


@phase()
def _descend(model: Model, delta: Array, factor: Array, most: Array, radius: Array | None) -> Carry:
    prox = functools.partial(model.penalty.stand_in(model.steps), delta)
    schedule = accelerated.Schedule(_STEPS_EACH // 3, _STEPS_EACH // 3, most, True, radius)
    out = accelerated.descend(
        model, prox, 0.0, model.x, model.gradient, model.gradient, factor, schedule
    )
    return out.point.x, out.factor, out.steps, length(model.root * (out.point.x - model.x))
