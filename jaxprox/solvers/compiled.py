"""The compiled programs behind `minimize` and `path`: a solve, its proof, and its derivative."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._linalg import Carry
from jaxprox.losses.base import Loss
from jaxprox.penalties import trees
from jaxprox.solvers import certificates, driver, guarantees, implicit, loop
from jaxprox.solvers.certificates import Certificate
from jaxprox.solvers.engine import Settings, State
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import Solution, Status


@jit("cold", like="x0", large=True)
def minimize(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, cold: bool) -> Solution:
    problem = Problem(loss._objective(x0).prepared(), penalty, x0)
    x, first = problem.coordinates.flat(x0), jnp.bool(True) if cold else None
    found = without_derivative(
        lambda: _solve(problem, x, settings, first, certificates.blank(problem))
    )
    return _differentiable(problem, *found)


@jit("length", "cold", large=True)
def path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, length: int, cold: bool
) -> Solution:
    objective = loss._objective(x0).prepared()

    def stage(carry: Carry, penalty: PyTree) -> tuple[Carry, tuple[State, Certificate]]:
        x, first, proof = carry
        out, proof = _solve(Problem(objective, penalty, x0), x, settings, first, proof)
        usable = _linalg.all_finite(out.x)
        first = None if first is None else first & ~usable
        return (jnp.where(usable, out.x, x), first, proof), (out, proof._replace(whole=None))

    def finish(penalty: PyTree, out: State, proof: Certificate) -> Solution:
        return _differentiable(Problem(objective, penalty, x0), out, proof)

    bare, first = Problem(objective, None, x0), jnp.bool(True) if cold else None
    start = bare.coordinates.flat(x0), first, certificates.blank(bare)
    # Derivatives are attached outside the scan, which would drop their rule at second order.
    found = without_derivative(lambda: lax.scan(stage, start, penalties, length)[1])
    return jax.vmap(finish)(penalties, *found)


def _solve(
    problem: Problem, x0: Array, settings: Settings, cold: Array | None, earlier: Certificate
) -> tuple[State, Certificate]:
    out = driver.solve(problem, x0, settings, cold)
    # Under jit, this runs only if the guarantee or the error bound is read.
    return out, certificates.certify(problem, out.x, out.slope, out.diagonal, earlier)


def _differentiable(problem: Problem, out: State, proof: Certificate) -> Solution:
    x = problem.coordinates.tree(implicit.of_minimiser(problem, out))
    return _solution(problem, x, out, jnp.bool(True), proof)


@jit(like="x0", large=True)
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
    problem: Problem, x: PyTree, out: State | loop.Outcome, descends: Array, proof: Certificate
) -> Solution:
    sound = guarantees.is_sound(out.status)
    return Solution(
        x,
        out.status,
        out.steps,
        out.residual,
        guarantee=guarantees.guarantee(descends & sound, proof.convex),
        error_bound=jnp.where(sound & (out.steps > 0), proof.bound, jnp.inf),
        intercept=problem.objective.intercept(x),
    )
