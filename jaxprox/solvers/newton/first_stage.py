"""The start for a penalty whose prox jumps.

From zero, such a prox stops at the first of many fixed points. So the first steps use a continuous
stand-in: the lasso for an elementwise penalty, and the relaxation with a falling delta for others.
"""

import functools

import numpy as np

from jaxprox._arrays import Carry, namespace
from jaxprox._jax.phases import Array, phase, select, while_loop
from jaxprox.linalg.krylov import length
from jaxprox.solvers.newton import accelerated, proximal_newton, working_sets
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.proximal_newton import Problem, Start
from jaxprox.solvers.penalised import DELTAS

_STEPS_EACH = 30


def run(problem: Problem, start: Start, max_steps: Array) -> tuple[Start, Array]:
    """The new start, and the number of steps that it took, which is at most half of `max_steps`."""
    objective, c, xp = problem.objective, problem.penalty.coordinates, namespace(start.x)
    most = xp.minimum(np.int32(_STEPS_EACH), max_steps // (2 * len(DELTAS)))
    zeros, deltas = xp.zeros_like(start.x), xp.asarray(DELTAS, start.x.dtype)
    # The curvature at the start serves throughout, and is shortened if it leads uphill.
    on = problem.constant or working_sets.on_all_rows(objective, start.at, once=True)

    def advance(state: Carry) -> Carry:
        at, factor, radius, steps, stage = state
        model, part = proximal_newton.modelled(problem, on, at, zeros)
        unit = model.penalty.unit
        x, factor, taken, distance = _descend(
            model, deltas[stage], factor, most, None if objective.quadratic else radius / unit
        )
        new = objective.expand(c.tree(part.place(x * unit, zeros)))
        kept = objective.quadratic or new.value <= start.at.value
        radius = select(kept, radius, distance * unit / 4)
        return select(kept, new, at), factor, radius, steps + taken, stage + np.int32(1)

    half, inf, none = xp.full((), 0.5, zeros.dtype), xp.full((), np.inf, zeros.dtype), np.int32(0)
    first = start.at, half, inf, none, none
    at, _, _, steps, _ = while_loop(lambda state: state[-1] < len(DELTAS), advance, first)
    return start._replace(x=c.flat(at.x), at=at), steps


@phase()
def _descend(model: Model, delta: Array, factor: Array, most: Array, radius: Array | None) -> Carry:
    prox = functools.partial(model.penalty.stand_in(model.steps), delta)
    schedule = accelerated.Schedule(_STEPS_EACH // 3, _STEPS_EACH // 3, most, True, radius)
    out = accelerated.descend(
        model, prox, 0.0, model.x, model.gradient, model.gradient, factor, schedule
    )
    return out.point.x, out.factor, out.steps, length(model.root * (out.point.x - model.x))
