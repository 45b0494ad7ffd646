"""Runs the method for one penalty or for a path of them, and adds its proof and its derivative."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import Carry, namespace
from jaxprox._inputs import PyTree
from jaxprox._jax import phases
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.phases import select, when, while_loop
from jaxprox._jax.reductions import norms
from jaxprox.losses.base import Loss
from jaxprox.losses.interface import Objective
from jaxprox.solvers import certificate, guarantees, implicit
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.newton import first_stage, proximal_newton, working_sets
from jaxprox.solvers.newton.proximal_newton import Problem, Start, State
from jaxprox.solvers.penalised import Penalised, positive
from jaxprox.solvers.solution import Settings, Solution, Status, concluded, first_that_holds
from jaxprox.solvers.unbounded import recedes

_STILL_MOVING = 1e-3
"""A last move of this much, which a loose tol allows, may be on a way that has no end."""


class Outcome(NamedTuple):
    x: Array
    status: Array
    steps: Array
    residual: Array
    proof: Certificate
    slope: Array
    diagonal: Array
    factor: Array


def on_the_host(loss: Loss, penalties: list[PyTree], x0: Array, settings: Settings) -> Solution:
    """The solutions, stacked, in NumPy."""
    loss, x0 = phases.to_host((loss, x0))
    with np.errstate(all="ignore"):
        objective = loss._objective(x0).prepared()
        first = Penalised.of(penalties[0], x0)
        advance, start = _stages(objective, first, x0, settings)

        def stage(carry: Carry, penalty: PyTree) -> tuple[Carry, Solution]:
            carry, out = advance(
                carry,
                first if penalty is penalties[0] else Penalised.of(penalty, x0),
                settings.max_steps,
            )
            return carry, _solution(objective, first.coordinates.tree(out.x), out)

        return phases.scan(stage, start, penalties, len(penalties))


@jit(like="x0", large=True)
def minimize(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings) -> Solution:
    objective, penalised = loss._objective(x0), Penalised.of(penalty, x0)

    def run() -> Outcome:
        advance, start = _stages(objective.prepared(), penalised, x0, settings)
        return advance(start, penalised, settings.max_steps)[1]

    return _differentiable(objective, penalised, without_derivative(run))


@jit(large=True)
def path(loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings) -> Solution:
    """`settings.max_steps` has an entry for each penalty."""
    objective = loss._objective(x0)

    def run() -> Outcome:
        first = Penalised.of(jax.tree.map(lambda a: a[0], penalties), x0)
        advance, start = _stages(objective.prepared(), first, x0, settings)

        def stage(carry: Carry, item: tuple[PyTree, Array]) -> tuple[Carry, Outcome]:
            return advance(carry, Penalised.of(item[0], x0), item[1])

        return phases.scan(stage, start, (penalties, settings.max_steps), len(settings.max_steps))

    def finish(penalty: PyTree, out: Outcome) -> Solution:
        return _differentiable(objective, Penalised.of(penalty, x0), out)

    # Derivatives are attached outside the scan, which would drop their rule at second order.
    return jax.vmap(finish)(penalties, without_derivative(run))


def _stages(objective: Objective, first: Penalised, x0: PyTree, settings: Settings) -> Any:
    """A function that solves for one penalty from what the last has left, and the first carry."""
    at, c = objective.expand(x0), first.coordinates
    uses_sets = working_sets.applies(objective, first)
    constant = (
        working_sets.on_all_rows(objective, at) if objective.quadratic and not uses_sets else None
    )
    no_set = working_sets.empty(objective, at) if uses_sets else None

    def advance(carry: Carry, penalty: Penalised, max_steps: Array) -> tuple[Carry, Outcome]:
        start, is_first, whole = carry
        problem, limits = (
            Problem(objective, penalty, constant),
            settings._replace(max_steps=max_steps),
        )
        if not working_sets.applies(objective, penalty):
            start = start._replace(working_set=None)
        out = _solve(problem, start, limits, is_first)
        point = out.point
        proof, whole = certificate.certify(
            objective, penalty, point.at, (point.x, out.slope, out.diagonal), whole
        )
        status = first_that_holds(
            (_recedes(problem, out), Status.NO_MINIMISER), otherwise=out.status
        )
        outcome = Outcome(
            point.x,
            status,
            out.steps,
            out.record.step,
            proof,
            out.slope,
            out.diagonal,
            out.plan.factor,
        )
        outcome = concluded(outcome)
        usable = namespace(point.x).isfinite(outcome.x).all()
        return (select(usable, point, start), is_first & ~usable, whole), outcome

    factorise = False if isinstance(at.gradient, np.ndarray) else jax.numpy.bool(False)
    start = Start(c.flat(x0), at, no_set, factorise)
    return advance, (start, np.bool(settings.default_start), certificate.blank(objective, x0))


def _solve(problem: Problem, start: Start, settings: Settings, is_first: Array) -> State:
    """If a first stage leads somewhere worse than the start, the solve is done again from there."""
    none = np.int32(0)
    if not (settings.default_start and problem.penalty.traits.jumps):
        return proximal_newton.solve(problem, start, settings, none)

    def objective(point: Start) -> Array:
        return point.at.value + problem.penalty.value(point.x)

    def attempt(carry: Carry) -> Carry:
        old, staged, _ = carry
        out = proximal_newton.solve(problem, select(staged, old.point, start), settings, old.steps)
        return out, np.False_, staged & (objective(out.point) > objective(start))

    point, steps = when(
        is_first, lambda: first_stage.run(problem, start, settings.max_steps), (start, none)
    )
    first = proximal_newton.first_state(point, steps), is_first, np.True_
    return while_loop(lambda carry: carry[2], attempt, first)[0]


def _recedes(problem: Problem, out: State) -> Array:
    """The rays tried are x, which separates the classes if all can be, and the last long move."""
    (objective, penalty, _), x = problem, out.point.x
    if objective.quadratic:
        return np.False_

    def check() -> Array:
        size, move = norms(x, out.last_long_move)
        first, second = (
            recedes(
                objective,
                penalty.coordinates,
                x,
                ray,
                lambda t, ray=ray: penalty.value(x + t * ray),
            )
            for ray in (x, out.last_long_move * (size / move))
        )
        return first | second

    unsure = out.record.flatness.degenerate | (out.record.step > _STILL_MOVING)
    doubtful = (out.status == Status.STALLED.value) | (
        (out.status == Status.CONVERGED.value) & unsure
    )
    return when(
        doubtful if objective.rho is None else doubtful & (objective.rho == 0), check, np.False_
    )


def _differentiable(objective: Objective, penalty: Penalised, out: Outcome) -> Solution:
    gradient, converged = (
        penalty.coordinates.wrap(objective.gradient),
        out.status == Status.CONVERGED.value,
    )
    x = implicit.of_minimiser(
        gradient, penalty, out.x, out.slope, positive(out.diagonal), out.factor, converged
    )
    return _solution(objective, penalty.coordinates.tree(x), out)


def _solution(objective: Objective, x: PyTree, out: Outcome) -> Solution:
    return guarantees.solution(x, out, np.True_, *out.proof, objective.intercept(x))
