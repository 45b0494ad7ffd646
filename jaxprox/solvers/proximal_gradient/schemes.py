"""The two iterations of `forward_backward`: how each is set up, run and read."""

import abc
import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import PyTree
from jaxprox._jax.autodiff import tangent
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.tracing import Traced
from jaxprox._pytree import Frozen
from jaxprox.losses.interface import Objective
from jaxprox.solvers import implicit
from jaxprox.solvers.proximal_gradient import primal_dual
from jaxprox.solvers.proximal_gradient.iteration import Iteration, Outcome, iterate
from jaxprox.solvers.solution import Solution
from jaxprox.solvers.splitting import baseline, transforms
from jaxprox.solvers.splitting.problem import Split


class Scheme(Frozen, abc.ABC):
    shrink: Traced
    step: Array

    @abc.abstractmethod
    def set_up(self, objective: Objective, x0: PyTree) -> tuple[Iteration, PyTree]:
        """The iteration, and its start, which may hold more than x."""

    def centred(self, objective: Objective, x0: PyTree) -> Self:
        """The same iteration, on x less any baseline that would loosen its stop."""
        return self

    @abc.abstractmethod
    def iterate(
        self, iteration: Iteration, start: PyTree, max_steps: Array, tol: Array
    ) -> Outcome: ...

    @abc.abstractmethod
    def attach(self, iteration: Iteration, x: PyTree, converged: Array) -> PyTree:
        """`x`, with the derivative of a fixed point."""

    @abc.abstractmethod
    def read(self, solution: Solution) -> Solution:
        """The user's part of the iteration's solution."""


class Plain(Scheme):
    def set_up(self, objective: Objective, x0: PyTree) -> tuple[Iteration, PyTree]:
        return Iteration(objective.repeated_gradient(), self.shrink, self.step), x0

    def iterate(self, iteration: Iteration, start: PyTree, max_steps: Array, tol: Array) -> Outcome:
        return iterate(iteration, start, max_steps, tol)

    def attach(self, iteration: Iteration, x: PyTree, converged: Array) -> PyTree:
        return implicit.of_iteration(iteration, x, converged)

    def read(self, solution: Solution) -> Solution:
        return solution


class PrimalDual(Scheme):
    transform: transforms.Transform
    level: Array | None = None

    def centred(self, objective: Objective, x0: PyTree) -> Self:
        if not (objective.quadratic and hasattr(x0, "shape")):
            return self
        problem = Split(objective, None, self.transform, x0)
        level = without_derivative(lambda: baseline.split_off(problem)[0])
        return self._with(level=problem.coordinates.tree(level))

    def set_up(self, objective: Objective, x0: PyTree) -> tuple[Iteration, PyTree]:
        L, unseen = self.transform.operator(x0), None
        constants = without_derivative(
            lambda: (objective.least_curvature(), self.transform.squared_norm(x0))
        )
        if self.level is not None:
            objective, x0 = objective.about(self.level), x0 - self.level
            unseen = jax.tree.map(tangent, L.times(self.level))  # A change of L may see it.
        gradient = objective.repeated_gradient()
        iteration = primal_dual.iteration(gradient, self.shrink, L, unseen, self.step, *constants)
        return iteration, primal_dual.start(L, x0)

    def iterate(self, iteration: Iteration, start: PyTree, max_steps: Array, tol: Array) -> Outcome:
        return primal_dual.iterate(iteration, start, max_steps, tol)

    def attach(self, iteration: Iteration, x: PyTree, converged: Array) -> PyTree:
        return primal_dual.attach(iteration, x, converged)

    def read(self, solution: Solution) -> Solution:
        def whole(x: PyTree) -> PyTree:
            return x if self.level is None else x + jnp.broadcast_to(self.level, x.shape)

        if solution.iterates is not None:
            history = {
                "iterates": whole(solution.iterates[0]),
                "half_steps": solution.half_steps[1],
            }
            solution = dataclasses.replace(solution, **history)
        return dataclasses.replace(solution, x=whole(solution.x[0]))
