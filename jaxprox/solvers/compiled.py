"""The compiled programs behind `minimize` and `path`: a solve, its proof, and its derivative."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import quick_jit
from jaxprox.losses.base import Loss
from jaxprox.penalties import trees
from jaxprox.solvers import certificates, driver, guarantees, implicit, loop
from jaxprox.solvers.certificates import Certificate
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import Solution, Status


@functools.partial(quick_jit, static_argnames=("cold",))
def minimize(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, cold: bool) -> Solution:
    problem = Problem(loss._objective(x0).prepared(), penalty, x0)
    x, first = problem.coordinates.flat(x0), jnp.bool(True) if cold else None
    return _solve(problem, x, settings, first, certificates.blank(problem))[0]


@functools.partial(quick_jit, static_argnames=("length", "cold"))
def path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, length: int, cold: bool
) -> Solution:
    objective = loss._objective(x0).prepared()

    def stage(carry: tuple[Array, Any, Any], penalty: PyTree) -> tuple[Any, Solution]:
        x, first, proof = carry
        problem = Problem(objective, penalty, x0)
        solution, proof = _solve(problem, x, settings, first, proof)
        new = lax.stop_gradient(problem.coordinates.flat(solution.x))
        usable = _linalg.all_finite(new)
        first = None if first is None else first & ~usable
        return (jnp.where(usable, new, x), first, proof), solution

    bare, first = Problem(objective, None, x0), jnp.bool(True) if cold else None
    start = bare.coordinates.flat(x0), first, certificates.blank(bare)
    return lax.scan(stage, start, penalties, length)[1]


def _solve(
    problem: Problem, x0: Array, settings: Settings, cold: Array | None, earlier: Certificate
) -> tuple[Solution, Certificate]:
    out = without_derivative(lambda: driver.solve(problem, x0, settings, cold))
    # Under jit, this runs only if the guarantee or the error bound is read.
    proof = without_derivative(
        lambda: certificates.certify(problem, out.x, out.slope, out.diagonal, earlier)
    )
    x = implicit.of_minimiser(problem, out)
    return _solution(problem, problem.coordinates.tree(x), out, jnp.bool(True), proof), proof


@quick_jit
def with_step(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, step: Array) -> Solution:
    objective = loss._objective(x0).prepared()
    problem = Problem(objective, penalty, x0)
    iteration = loop.Iteration(
        objective.repeated_gradient(), lambda u: trees.prox(penalty, u, step), step
    )

    def run() -> tuple[loop.Outcome, Array, Certificate]:
        kappa, rho, c = objective.kappa(), objective.rho, problem.coordinates
        momentum = None
        if kappa is not None and rho is not None:
            cap = guarantees.momentum_cap(step, rho, problem.eta)
            momentum = jnp.where(settings.accelerate & (step * kappa <= 1), cap, 0)
        out = loop.iterate(iteration, x0, settings.max_steps, settings.tol, momentum)
        x = c.flat(out.x)
        slope, diagonal = (x - c.flat(out.half)) / step, jnp.full_like(x, 1 / step)
        proof = certificates.certify(problem, x, slope, diagonal, certificates.blank(problem))
        return out, guarantees.descends(step, kappa, problem.eta), proof

    out, *findings = without_derivative(run)
    x = implicit.of_iteration(iteration, out.x, out.status == Status.CONVERGED.value)
    return _solution(problem, x, out, *findings)


def _solution(
    problem: Problem, x: PyTree, out: Any, descends: Array, proof: Certificate
) -> Solution:
    failures = Status.DIVERGED, Status.NONFINITE_INPUT, Status.NO_MINIMISER
    sound = ~jnp.isin(out.status, np.array(failures, np.int32))
    return Solution(
        x,
        out.status,
        out.steps,
        out.residual,
        guarantee=guarantees.guarantee(descends & sound, proof.convex),
        error_bound=jnp.where(sound & (out.steps > 0), proof.bound, jnp.inf),
        intercept=problem.objective.intercept(x),
    )
