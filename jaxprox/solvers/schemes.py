"""The two iterations of `forward_backward`: how each is set up, run and read."""

import dataclasses
from typing import Any

from jax import Array

from jaxprox._inputs import PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.tracing import Traced
from jaxprox._pytree import Frozen
from jaxprox.losses.interface import Objective
from jaxprox.solvers import implicit, loop
from jaxprox.solvers.solution import Solution
from jaxprox.solvers.splitting import primal_dual, transforms


class Plain(Frozen):
    shrink: Traced
    step: Array

    def set_up(self, objective: Objective, x0: PyTree) -> tuple[loop.Iteration, PyTree]:
        return loop.Iteration(objective.repeated_gradient(), self.shrink, self.step), x0

    def iterate(self, iteration: loop.Iteration, *arguments: Any) -> loop.Outcome:
        return loop.iterate(iteration, *arguments)

    def attach(self, iteration: loop.Iteration, x: PyTree, converged: Array) -> PyTree:
        return implicit.of_iteration(iteration, x, converged)

    def read(self, solution: Solution) -> Solution:
        return solution


class PrimalDual(Plain):
    transform: transforms.Transform

    def set_up(self, objective: Objective, x0: PyTree) -> tuple[loop.Iteration, PyTree]:
        L = self.transform.operator(x0)
        constants = without_derivative(
            lambda: (objective.least_curvature(), self.transform.squared_norm(x0))
        )
        gradient = objective.repeated_gradient()
        iteration = primal_dual.iteration(gradient, self.shrink, L, self.step, *constants)
        return iteration, primal_dual.start(L, x0)

    def iterate(self, iteration: loop.Iteration, *arguments: Any) -> loop.Outcome:
        return primal_dual.iterate(iteration, *arguments)

    def attach(self, iteration: loop.Iteration, x: PyTree, converged: Array) -> PyTree:
        return primal_dual.attach(iteration, x, converged)

    def read(self, solution: Solution) -> Solution:
        if solution.iterates is not None:
            history = {"iterates": solution.iterates[0], "half_steps": solution.half_steps[1]}
            solution = dataclasses.replace(solution, **history)
        return dataclasses.replace(solution, x=solution.x[0])
