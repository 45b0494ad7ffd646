"""Runs the method for one penalty or for a path of them, and adds its proof and its derivative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxprox._arrays import Carry, namespace
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax import phases
from jaxprox._jax.phases import Array, select, when, while_loop
from jaxprox._jax.reductions import norms
from jaxprox.losses.base import Loss
from jaxprox.losses.interface import Objective
from jaxprox.solvers import certificate, guarantees, implicit
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.newton import first_stage, proximal_newton, working_sets
from jaxprox.solvers.newton.proximal_newton import Problem, Start, State
from jaxprox.solvers.penalised import Penalised, Traits, positive
from jaxprox.solvers.solution import Settings, Solution, Status, concluded
from jaxprox.solvers.unbounded import recedes

_STILL_MOVING = 1e-3
"""A last move of this much, which a loose tol allows, may be on a way that has no end."""


class Outcome(NamedTuple):
    x: Array
    slope: Array
    diagonal: Array
    factor: Array
    status: Array
    steps: Array
    residual: Array


def on_the_host(
    loss: Loss,
    penalties: list[PyTree],
    x0: Array,
    settings: Settings,
    proves: bool,
    progress: Callable[[int], Any] | None,
) -> list[Solution]:
    """The outer loop runs in Python, with NumPy arrays."""
    loss, x0 = phases.to_host((loss, x0))
    with np.errstate(all="ignore"):
        objective, solutions = loss._objective(x0).prepared(), []
        advance, carry = _stages(objective, penalties, x0, settings, np.True_)
        whole = certificate.blank(objective, x0)
        proof = Certificate(np.False_, np.full_like(settings.tol, np.inf))
        for penalty in penalties:
            carry, out = advance(carry, (penalty, settings.max_steps))
            penalised, x = Penalised.of(penalty, x0), Coordinates(x0).tree(out.x)
            if proves:
                # The last gradient, some roundings away, loosens the bound, but saves a pass.
                at = carry[0].at if objective.quadratic else objective.expand(x)
                proof, whole = certificate.certify(objective, penalised, at, out[:3], whole)
            solutions.append(_solution(objective, x, out, proof))
            if progress is not None:
                progress(1)
    return solutions


def solved(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, is_first: Array = np.True_
) -> Outcome:
    """Under a trace. `is_first` is False if x0 has been through a first stage."""
    advance, start = _stages(loss._objective(x0).prepared(), penalty, x0, settings, is_first)
    return _along(settings, advance, start, (penalty, settings.max_steps))


def proved(
    objective: Objective,
    penalty: PyTree,
    x0: PyTree,
    settings: Settings,
    outcomes: Outcome,
    rooms: tuple[int, ...] = (),
) -> Certificate:
    """Under a trace. The objective must be `prepared`."""

    def prove(whole: Any, item: tuple[PyTree, Outcome]) -> tuple[Any, Certificate]:
        penalised, out = Penalised.of(item[0], x0), item[1]
        at = objective.expand(penalised.coordinates.tree(out.x))
        return certificate.certify(objective, penalised, at, out[:3], whole, rooms)[::-1]

    return _along(settings, prove, certificate.blank(objective, x0), (penalty, outcomes))


def _along(settings: Settings, advance: Callable[..., Any], start: Carry, items: Any) -> Any:
    """What `advance` gives for each stage of a path, or for the one stage of `minimize`."""
    return (lax.scan(advance, start, items) if settings.of_a_path else advance(start, items))[1]


def _stages(
    objective: Objective, penalties: PyTree, x0: PyTree, settings: Settings, is_first: Array
) -> Any:
    """A function that solves for one penalty from what the last has left, and the first carry."""
    at, c, constant, chosen = objective.expand(x0), Coordinates(x0), None, None
    if working_sets.applies(objective, Traits.of(penalties, not c.complex)):
        chosen = working_sets.empty(objective, at)
    elif objective.quadratic:
        constant = working_sets.on_all_rows(objective, at)

    def advance(carry: Carry, item: tuple[PyTree, Array]) -> tuple[Carry, Outcome]:
        (start, is_first), problem = carry, Problem(objective, Penalised.of(item[0], x0), constant)
        out = _solve(problem, start, settings._replace(max_steps=item[1]), is_first)
        found = out.point.x, out.reached.slope, out.diagonal, out.plan.factor
        status = select(_recedes(problem, out), np.int32(Status.NO_MINIMISER), out.status)
        outcome = concluded(Outcome(*found, status, out.steps, out.reached.record.step))
        usable = namespace(outcome.x).isfinite(outcome.x).all()
        return (select(usable, out.point, start), is_first & ~usable), outcome

    return advance, (Start(c.flat(x0), at, chosen, np.False_), is_first & settings.default_start)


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
    unsure = record.flatness.degenerate | (record.step > _STILL_MOVING)
    doubtful = (out.status == Status.CONVERGED.value) & unsure
    doubtful |= out.status == Status.STALLED.value
    return when(doubtful & (objective.rho is None or objective.rho == 0), check, np.False_)


def differentiable(
    objective: Objective, x0: PyTree, penalty: PyTree, out: Outcome, proof: Certificate
) -> Solution:
    penalised, converged = Penalised.of(penalty, x0), out.status == Status.CONVERGED.value
    gradient = penalised.coordinates.wrap(objective.gradient)
    found = out.x, out.slope, positive(out.diagonal), out.factor
    x = implicit.of_minimiser(gradient, penalised, *found, converged)
    return _solution(objective, penalised.coordinates.tree(x), out, proof)


def _solution(objective: Objective, x: PyTree, out: Outcome, proof: Certificate) -> Solution:
    return guarantees.solution(x, out, np.True_, proof, objective.intercept(x))
