"""`minimize` by the steps of `forward_backward.py` alone, with as much momentum as is safe.

The loss is rho-strongly convex and kappa-smooth, and the penalty eta-weakly convex.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxprox._coordinates import Coordinates
from jaxprox.penalties import trees
from jaxprox.solvers import bounds
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import Outcome, Solver, along
from jaxprox.solvers.methods.forward_backward import ForwardBackward, most_momentum
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import Status, concluded

_SHORT_OF_THE_LONGEST = 1 - 2.0**-10
"""A step of 1 / kappa itself is not sure to lower an objective that jumps."""


class Accelerated(Solver):
    """It keeps the last input of the prox. The stages have the step and kappa in common."""

    name, in_step = "accelerated", True

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        has_a_step = problem.step is not None or problem.loss._has_smoothness
        return cls() if has_a_step and problem.transform is None else None

    def search(self, problem: Problem) -> Outcome:
        objective, c = problem.loss._objective(problem.x0), Coordinates(problem.x0)
        step, kappa, rho = problem.step, objective.kappa(), objective.rho
        if step is None:
            step = _SHORT_OF_THE_LONGEST / jnp.where(kappa == 0, 1, kappa)

        def advance(x: Array, stage: Problem) -> tuple[Array, Outcome]:
            most, settings = None, stage.settings
            # Momentum is safe only where the loss's curvature is known, and the step short enough.
            if kappa is not None and rho is not None:
                most = most_momentum(step, rho, Penalised.of(stage.penalty, stage.x0).eta)
                most = jnp.where(settings.accelerate & (step * kappa <= 1), most, 0)
            iteration = _iteration(stage._replace(x0=c.tree(x)), step, most)
            out = iteration.converge(settings.max_steps, settings.tol)
            state = iteration.whole(out.x)
            out = concluded(out._replace(x=c.flat(state.x), kept=c.flat(state.half)))
            return jnp.where(jnp.isfinite(out.x).all(), out.x, x), out

        found = along(problem, advance, c.flat(problem.x0))
        return found._replace(common=(step, kappa))

    def prove(self, problem: Problem, found: Outcome) -> Certificate:
        objective, (step, kappa) = problem.loss._objective(problem.x0).prepared(), found.common

        def one(whole: Any, stage: Problem, x: Array, half: Array) -> tuple[Any, Certificate]:
            penalised = Penalised.of(stage.penalty, stage.x0)
            at, eta = objective.expand(penalised.coordinates.tree(x)), penalised.eta
            solution = x, (x - half) / step, jnp.full_like(x, 1 / step)
            proof, whole = bounds.certify(objective, penalised, at, solution, whole)
            descends = kappa is not None and (
                (step * kappa < 1) | ((step * eta < 1) & (step * (kappa + eta) < 2))
            )
            return whole, proof._replace(settles=jnp.bool(descends))

        whole = bounds.place_for_a_factor(objective, problem.x0)
        return along(problem, one, whole, found.x, found.kept)

    def differentiable(self, stage: Problem, found: Outcome) -> Array:
        c, step = Coordinates(stage.x0), found.common[0] if stage.step is None else stage.step
        converged = found.status == Status.CONVERGED.value
        return c.flat(_iteration(stage, step, None).fixed_point(c.tree(found.x), converged))


def _iteration(stage: Problem, step: Array, most: Array | None) -> Any:
    method = ForwardBackward(
        lambda half: trees.prox(stage.penalty, half, step), step, accelerate=most is not None
    )
    return method._with(_most_momentum=most)._iteration(stage.loss, stage.x0, ())
