"""The compiled programs behind `minimize` and `path` with a transform."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import when
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.factorise import in_turn
from jaxprox.losses import spectrum
from jaxprox.losses.base import Loss
from jaxprox.solvers import first_stage, guarantees
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.solution import (
    RUNNING,
    Solution,
    Status,
    blank_if_bad,
    default_tol,
    first_that_holds,
)
from jaxprox.solvers.splitting import admm, derivative, linear, metric, multipliers, progress
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split
from jaxprox.solvers.splitting.transforms import Transform

Start = Callable[[Split, Metric, Settings], Iterate]


@jit("start", like="x0", large=True)
def minimize(
    loss: Loss,
    penalty: PyTree,
    transform: Transform,
    x0: PyTree,
    settings: Settings,
    start: Start,
) -> Solution:
    problem = Split(loss._objective(x0), penalty, transform, x0)

    def run() -> tuple[Metric, Iterate]:
        scales = metric.measure(problem, problem.coordinates.flat(x0))
        return scales, _solve(problem, scales, start(problem, scales, settings), settings)

    return _solution(problem, *without_derivative(run))


@jit("length", "start", large=True)
def path(
    loss: Loss,
    penalties: PyTree,
    transform: Transform,
    x0: PyTree,
    settings: Settings,
    length: int,
    start: Start,
) -> Solution:
    objective = loss._objective(x0)
    bare = Split(objective, None, transform, x0)
    scales = without_derivative(lambda: metric.measure(bare, bare.coordinates.flat(x0)))

    def stage(last: Iterate, penalty: PyTree) -> tuple[Iterate, Iterate]:
        out = _solve(Split(objective, penalty, transform, x0), scales, last, settings)
        carried = last._replace(
            x=out.x, z=out.z, y=out.y, coupling=out.coupling, steps=0 * out.steps
        )
        return optax.tree.where(_linalg.all_finite(carried[:4]), carried, last), out

    def finish(penalty: PyTree, out: Iterate) -> Solution:
        return _solution(Split(objective, penalty, transform, x0), scales, out)

    def run() -> Iterate:
        first = Split(objective, jax.tree.map(lambda a: a[0], penalties), transform, x0)
        return lax.scan(stage, start(first, scales, settings), penalties, length)[1]

    found = without_derivative(run)
    return jax.vmap(finish)(penalties, found)


def given_start(problem: Split, scales: Metric, settings: Settings) -> Iterate:
    x = problem.coordinates.flat(problem.like)
    z, one = problem.transform(x), jnp.ones((), problem.dtype)
    coupling = jnp.ones_like(problem.etas)
    return Iterate(x, z, 0 * z, coupling, jnp.int32(0), jnp.int32(RUNNING), jnp.inf * one)


def default_start(problem: Split, scales: Metric, settings: Settings) -> Iterate:
    start = given_start(problem, scales, settings)
    if first_stage.applies(problem.penalised):
        return admm.first_stage(problem, scales, start, settings.max_steps)
    return start


def _solve(problem: Split, scales: Metric, start: Iterate, settings: Settings) -> Iterate:
    if settings.tol is None:
        tol = (default_tol if problem.small else progress.default_tol)(problem.dtype)
        settings = settings._replace(tol=jnp.full((), tol, problem.dtype))
    first = problem.penalised.prox(start.z, 1 / scales.couplings(problem, start.coupling))
    usable = _linalg.all_finite((start.x, first, problem.gradient(start.x), settings.tol))
    start = start._replace(status=first_that_holds((~usable, Status.NONFINITE_INPUT)))
    out = (multipliers if problem.small else admm).solve(problem, scales, start, settings)
    status = jnp.where(out.status == RUNNING, Status.STEP_LIMIT.value, out.status)
    if not problem.objective.quadratic:
        status = first_that_holds(
            (_recedes(problem, scales, out), Status.NO_MINIMISER), otherwise=status
        )
    return out._replace(x=blank_if_bad(status, out.x), status=status)


def _recedes(problem: Split, scales: Metric, out: Iterate) -> Array:
    """Whether the loss has fallen all the way from 0 to x, and the objective never rises beyond."""
    z_error = 64 * problem.eps * _linalg.peak(out.x) * scales.lengths
    z = jnp.where(jnp.abs(out.z) <= z_error, 0, out.z)
    factors = jnp.array([0, 1, 2], problem.dtype)
    loss = lax.map(lambda t: problem.objective.value(problem.coordinates.tree(t * out.x)), factors)
    penalty = lax.map(lambda t: problem.penalised.penalty_value(t * z), factors[1:])
    rounding = 16 * problem.eps * (jnp.abs(loss[1]) + jnp.abs(penalty[0]))
    level = (loss[2] - loss[1]) + (penalty[1] - penalty[0]) <= rounding
    fall = loss[0] - loss[1]
    vanished = (fall > 0) & (jnp.abs(loss[1]) <= problem.eps**0.25 * fall)
    return level & vanished & jnp.isfinite(rounding + fall) & (out.status != RUNNING)


def _solution(problem: Split, scales: Metric, out: Iterate) -> Solution:
    x = problem.coordinates.tree(derivative.attach(problem, scales, out))
    convex = without_derivative(lambda: _is_convex(problem))
    # Without convexity, the iterates need not settle, so only convergence says anything.
    sound = guarantees.is_sound(out.status) & (convex | (out.status == Status.CONVERGED.value))
    return Solution(
        x,
        out.status,
        out.steps,
        out.residual,
        guarantee=guarantees.guarantee(sound, convex),
        error_bound=jnp.full_like(out.residual, jnp.inf),
        intercept=problem.objective.intercept(x),
    )


def _is_convex(problem: Split) -> Array:
    """Whether the loss curves by at least L^T eta L."""
    rho, eta = problem.objective.rho, problem.penalised.eta
    x = problem.coordinates.flat(problem.like)
    if rho is None:
        return jnp.bool(False)

    def concavity(v: Array) -> Array:
        return problem.adjoint(problem.for_each_entry(problem.etas) * problem.times(v))

    def prove() -> Array:
        if problem.small:
            loss = problem.hessian(x) if problem.objective.quadratic else lambda v: rho * v
            matrix = linear.dense(lambda v: loss(v) - concavity(v), x)
            return jnp.isfinite(in_turn(lax.linalg.cholesky, matrix)[-1, -1])
        return spectrum.upper_bound(concavity, x) <= problem.objective.least_curvature()

    known = (eta == 0) | (problem.differences and eta * 4 * problem.like.ndim <= rho)
    possible = (rho > 0) | (
        problem.objective.quadratic and (problem.small or problem.objective.largest_block > 0)
    )
    return when(~known & (eta < jnp.inf) & possible, prove, known)
