"""A proximal Newton method with a trust radius (Lee, Sun and Saunders, 2014), in passes.

    repeat:
        choose a working set, and model the loss on it as a quadratic
        move to the minimiser of that model plus the penalty, by `subproblem.py`
        compute the gradient there from A and the residual
        if the loss is not quadratic: keep the move only if it descends, and adapt the radius
        if its curvature jumps: adapt the damping too
    until the move, and the error that it could hide, is within tol

For least squares the model is the loss, so the later passes are iterative refinement: the rounding
of a Gram matrix slows the last digits, and does not limit them.
"""

from typing import Any, Self

import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, TRUE, Carry, hosted, int32, namespace
from jaxprox._coordinates import Coordinates
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import select, when, while_loop
from jaxprox._jax.reductions import norms
from jaxprox.losses.interface import Objective
from jaxprox.solvers import bounds, driver, implicit
from jaxprox.solvers.bounds import STILL_MOVING, Certificate, recedes
from jaxprox.solvers.driver import Outcome, Solver
from jaxprox.solvers.methods.newton import first_stage, passes, working_sets
from jaxprox.solvers.methods.newton.passes import Posed, Start, State
from jaxprox.solvers.penalised import Penalised, Traits, positive
from jaxprox.solvers.problem import Problem, Settings
from jaxprox.solvers.solution import Status, concluded


class Newton(Solver):
    """It keeps minus a subgradient of the penalty, the Hessian's diagonal and the steps' factor."""

    name, runs_on_the_host = "newton", True

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        return cls() if problem.transform is None and problem.step is None else None

    def search(self, problem: Problem, is_first: Array = TRUE) -> Outcome:
        """`is_first` is False if x0 has been through a first stage."""
        problem = problem.on_the_host() if is_eager() else problem
        x0, c = problem.x0, Coordinates(problem.x0)
        objective = problem.loss._objective(x0).prepared()
        at, constant, chosen = objective.expand(x0), None, None
        if working_sets.applies(objective, Traits.of(problem.penalty, not c.complex)):
            chosen = working_sets.empty(objective, at)
        elif objective.quadratic:
            constant = working_sets.on_all_rows(objective, at)

        def advance(carry: Carry, stage: Problem) -> tuple[Carry, Outcome]:
            start, is_first, whole = carry
            posed = Posed(objective, Penalised.of(stage.penalty, x0), constant)
            out = _solve(posed, start, stage.settings, is_first)
            status = select(_recedes(posed, out), int32(Status.NO_MINIMISER), out.status)
            kept = out.reached.slope, out.diagonal, out.plan.factor
            found = concluded(
                Outcome(out.point.x, status, out.steps, out.reached.record.step, kept)
            )
            usable = namespace(found.x).isfinite(found.x).all()
            if is_eager():
                found, whole = _proved_at_once(posed, out, found, whole, stage.settings.proves)
            return (select(usable, out.point, start), is_first & ~usable, whole), found

        start = Start(c.flat(x0), at, chosen, FALSE)
        whole = bounds.place_for_a_factor(objective, x0) if is_eager() else None
        return driver.along(
            problem, advance, (start, is_first & problem.settings.default_start, whole)
        )

    def prove(self, problem: Problem, found: Outcome) -> Certificate:
        return proved(problem.loss._objective(problem.x0).prepared(), problem, found)

    def differentiable(self, stage: Problem, found: Outcome) -> Array:
        penalised, (slope, diagonal, factor) = Penalised.of(stage.penalty, stage.x0), found.kept
        gradient = penalised.coordinates.wrap(stage.loss._objective(stage.x0).gradient)
        at = found.x, slope, positive(diagonal), factor
        return implicit.of_minimiser(
            gradient, penalised, *at, found.status == Status.CONVERGED.value
        )


def _solve(problem: Posed, start: Start, settings: Settings, is_first: Array) -> State:
    """If a first stage leads somewhere worse than the start, the solve is done again from there."""

    def solved(start: Start, steps: Array) -> State:
        def advance(s: State, left: Array) -> State:
            return passes.advance(problem, s, settings._replace(max_steps=left))

        first = passes.feasible(problem, passes.first_state(start, steps))
        return driver.iterate(advance, first, settings.max_steps)

    none = int32(0)
    if not (settings.default_start and problem.penalty.traits.jumps):
        return solved(start, none)

    def objective(point: Start) -> Array:
        return point.at.value + problem.penalty.value(point.x)

    def attempt(carry: Carry) -> Carry:
        old, staged, _ = carry
        out = solved(select(staged, old.point, start), old.steps)
        return out, FALSE, staged & (objective(out.point) > objective(start))

    point, steps = when(
        is_first, lambda: first_stage.run(problem, start, settings.max_steps), (start, none)
    )
    first = passes.first_state(point, steps), is_first, TRUE
    return while_loop(lambda carry: carry[2], attempt, first)[0]


def proved(
    objective: Objective, problem: Problem, found: Outcome, rooms: tuple[int, ...] = ()
) -> Certificate:
    """Under a trace. The objective must be `prepared`."""

    def prove(whole: Any, stage: Problem, out: Outcome) -> tuple[Any, Certificate]:
        penalised = Penalised.of(stage.penalty, stage.x0)
        at, solution = objective.expand(penalised.coordinates.tree(out.x)), (out.x, *out.kept[:2])
        return bounds.certify(
            objective, penalised, at, solution, whole, rooms, stage.settings.grain
        )[::-1]

    return driver.along(problem, prove, bounds.place_for_a_factor(objective, problem.x0), found)


def _proved_at_once(
    problem: Posed, out: State, found: Outcome, whole: Any, wanted: bool
) -> tuple[Outcome, Any]:
    """On the host, where a call of its own would pass over A again."""
    (objective, penalty, _), x = problem, problem.penalty.coordinates.tree(found.x)
    proof = Certificate(FALSE, hosted(np.full_like(found.residual, np.inf)))
    if wanted:  # The last gradient, some roundings away, loosens the bound, but saves a pass.
        at = out.point.at if objective.quadratic else objective.expand(x)
        proof, whole = bounds.certify(objective, penalty, at, (found.x, *found.kept[:2]), whole)
    return found._replace(kept=None, proof=proof, intercept=objective.intercept(x)), whole


def _recedes(problem: Posed, out: State) -> Array:
    """The rays tried are x, which separates the classes if all can be, and the last long move."""
    (objective, penalty, _), x = problem, out.point.x
    if objective.quadratic:
        return FALSE

    def along(ray: Array) -> Array:
        def values(t: Array) -> tuple[Array, Array]:
            return objective.value(c.tree(x + t * ray)), penalty.value(x + t * ray)

        c = penalty.coordinates
        return recedes(values, (ray * c.wrap(objective.gradient)(x)).sum(), c.eps)

    def check() -> Array:
        size, move = norms(x, last)
        outwards = namespace(x).sign((x / size * last).sum())  # Rounding can move x either way.
        return along(x) | along(last * (outwards * size / move))

    _, last, _, record = out.reached
    unsure = record.flatness.degenerate | (record.step > STILL_MOVING)
    doubtful = (out.status == Status.CONVERGED.value) & unsure
    doubtful |= out.status == Status.STALLED.value
    return when(doubtful & (objective.rho is None or objective.rho == 0), check, FALSE)
