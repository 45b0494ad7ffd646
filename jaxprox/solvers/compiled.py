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


@jit("solve", like="x0", large=True)
def minimize(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, solve: driver.Solve
) -> Solution:
    problem = Problem(loss._objective(x0).prepared(), penalty, x0)

    def run() -> tuple[State, Certificate]:
        out = solve(problem, problem.coordinates.flat(x0), settings, jnp.bool(True))
        return out, _certificate(problem, out, certificates.blank(problem))

    return _differentiable(problem, *without_derivative(run))


@jit("length", "solve", large=True)
def path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, length: int, solve: driver.Solve
) -> Solution:
    objective = loss._objective(x0).prepared()

    def stage(carry: Carry, penalty: PyTree) -> tuple[Carry, tuple[State, Certificate]]:
        (x, first, proof), problem = carry, Problem(objective, penalty, x0)
        out = solve(problem, x, settings, first)
        proof, usable = _certificate(problem, out, proof), _linalg.all_finite(out.x)
        carry = jnp.where(usable, out.x, x), first & ~usable, proof
        return carry, (out, proof._replace(whole=None))

    def finish(penalty: PyTree, out: State, proof: Certificate) -> Solution:
        return _differentiable(Problem(objective, penalty, x0), out, proof)

    bare = Problem(objective, None, x0)
    start = bare.coordinates.flat(x0), jnp.bool(True), certificates.blank(bare)
    # Derivatives are attached outside the scan, which would drop their rule at second order.
    found = without_derivative(lambda: lax.scan(stage, start, penalties, length)[1])
    return jax.vmap(finish)(penalties, *found)


def _certificate(problem: Problem, out: State, earlier: Certificate) -> Certificate:
    """Under jit, this runs only if the guarantee or the error bound is read."""
    return certificates.certify(problem, out.x, out.slope, out.diagonal, earlier)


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
        kappa, c = objective.kappa(), problem.coordinates
        extrapolate = _momentum(problem, step, kappa, settings.accelerate)
        out = loop.iterate(iteration, x0, settings.max_steps, settings.tol, extrapolate)
        x = c.flat(out.x)
        slope, diagonal = (x - c.flat(out.half)) / step, jnp.full_like(x, 1 / step)
        proof = certificates.certify(problem, x, slope, diagonal, certificates.blank(problem))
        return out, guarantees.descends(step, kappa, problem.eta), proof

    out, *findings = without_derivative(run)
    x = implicit.of_iteration(iteration, out.x, out.status == Status.CONVERGED.value)
    return _solution(problem, x, out, *findings)


def _momentum(
    problem: Problem, step: Array, kappa: Array | None, accelerate: Array
) -> loop.Extrapolation:
    """Momentum is safe only where the loss's curvature is known, and the step short enough."""
    rho = problem.objective.rho
    if kappa is None or rho is None:
        return loop.no_momentum
    cap = guarantees.momentum_cap(step, rho, problem.eta)
    return loop.restarted_momentum(jnp.where(accelerate & (step * kappa <= 1), cap, 0))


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
