"""The program behind `minimize` with a `step`: the paper's iteration on a prox, and its proof."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox.losses.base import Loss
from jaxprox.penalties import trees
from jaxprox.solvers import certificate, guarantees, implicit
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.proximal_gradient.iteration import Iteration, Outcome, iterate
from jaxprox.solvers.solution import Settings, Solution, Status


@jit(like="x0", large=True)
def minimize(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, step: Array) -> Solution:
    objective = loss._objective(x0)
    iteration = Iteration(
        objective.repeated_gradient(), lambda u: trees.prox(penalty, u, step), step
    )

    def run() -> tuple[Outcome, Array, certificate.Certificate]:
        penalised, kappa, cap = Penalised.of(penalty, x0), objective.kappa(), None
        # Momentum is safe only where the loss's curvature is known, and the step short enough.
        if kappa is not None and objective.rho is not None:
            cap = guarantees.momentum_cap(step, objective.rho, penalised.eta)
            cap = jnp.where(settings.accelerate & (step * kappa <= 1), cap, 0)
        out = iterate(iteration, x0, settings.max_steps, settings.tol, cap)
        x, half = map(penalised.coordinates.flat, (out.x, out.half))
        solution = x, (x - half) / step, jnp.full_like(x, 1 / step)
        at, whole = objective.expand(out.x), certificate.blank(objective, x0)
        proof = certificate.certify(objective.prepared(), penalised, at, solution, whole)[0]
        return out, guarantees.descends(step, kappa, penalised.eta), proof

    out, descends, proof = without_derivative(run)
    x = implicit.of_iteration(iteration, out.x, out.status == Status.CONVERGED.value)
    return guarantees.solution(x, out, descends, proof, objective.intercept(x))
