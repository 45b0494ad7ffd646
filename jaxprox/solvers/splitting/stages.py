"""The compiled programs behind `minimize` and `path` with a transform."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import at_own_pace, when
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox.linalg import blocks, cholesky, spectra
from jaxprox.losses.base import Loss
from jaxprox.solvers import guarantees, progress
from jaxprox.solvers.solution import (
    RUNNING,
    Settings,
    Solution,
    Status,
    concluded,
    default_tol,
    first_that_holds,
)
from jaxprox.solvers.splitting import admm, derivative, metric, multipliers
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split
from jaxprox.solvers.splitting.transforms import Transform
from jaxprox.solvers.unbounded import recedes


@jit(like="x0", large=True)
def minimize(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, transform: Transform
) -> Solution:
    problem = Split(loss._objective(x0), penalty, transform, x0)

    def run() -> tuple[Metric, Iterate]:
        scales = metric.measure(problem, problem.coordinates.flat(x0))
        return scales, _solve(problem, scales, _start(problem, scales, settings), settings)

    return _solution(problem, *at_own_pace(run))


@jit(large=True)
def path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, transform: Transform
) -> Solution:
    """`settings.max_steps` has an entry for each penalty."""
    objective = loss._objective(x0)
    bare = Split(objective, None, transform, x0)
    scales = without_derivative(lambda: metric.measure(bare, bare.coordinates.flat(x0)))

    def stage(last: Iterate, item: tuple[PyTree, Array]) -> tuple[Iterate, Iterate]:
        problem = Split(objective, item[0], transform, x0)
        out = _solve(problem, scales, last, settings._replace(max_steps=item[1]))
        carried = last._replace(
            x=out.x, z=out.z, y=out.y, coupling=out.coupling, steps=0 * out.steps
        )
        return optax.tree.where(_arrays.all_finite(carried[:4]), carried, last), out

    def finish(penalty: PyTree, out: Iterate) -> Solution:
        return _solution(Split(objective, penalty, transform, x0), scales, out)

    def run() -> Iterate:
        first = Split(objective, jax.tree.map(lambda a: a[0], penalties), transform, x0)
        start = _start(first, scales, settings._replace(max_steps=settings.max_steps[0]))
        return lax.scan(stage, start, (penalties, settings.max_steps))[1]

    return jax.vmap(finish)(penalties, at_own_pace(run))


def _start(problem: Split, scales: Metric, settings: Settings) -> Iterate:
    x = problem.coordinates.flat(problem.like)
    z, one = problem.transform(x), jnp.ones((), problem.dtype)
    coupling = jnp.ones_like(problem.etas)
    start = Iterate(x, z, 0 * z, coupling, jnp.int32(0), jnp.int32(RUNNING), jnp.inf * one)
    if settings.default_start and problem.penalised.traits.jumps:
        return admm.first_stage(problem, scales, start, settings.max_steps)
    return start


def _solve(problem: Split, scales: Metric, start: Iterate, settings: Settings) -> Iterate:
    if settings.tol is None:
        tol = (default_tol if problem.small else progress.default_tol)(problem.dtype)
        settings = settings._replace(tol=jnp.full((), tol, problem.dtype))
    first = problem.penalised.prox(start.z, 1 / scales.couplings(problem, start.coupling))
    usable = _arrays.all_finite((start.x, first, problem.gradient(start.x), settings.tol))
    start = start._replace(status=first_that_holds((~usable, Status.NONFINITE_INPUT)))
    out = (multipliers if problem.small else admm).solve(problem, scales, start, settings)
    if not problem.objective.quadratic:
        unbounded = _recedes(problem, scales, out), Status.NO_MINIMISER
        out = out._replace(status=first_that_holds(unbounded, otherwise=out.status))
    return concluded(out)


def _recedes(problem: Split, scales: Metric, out: Iterate) -> Array:
    """The ray tried is x, if the loss has all but vanished on the way there."""
    objective, c = problem.objective, problem.coordinates
    z_error = 64 * problem.eps * _arrays.peak(out.x) * scales.lengths
    z = jnp.where(jnp.abs(out.z) <= z_error, 0, out.z)
    before, after = (objective.value(c.tree(x)) for x in (0 * out.x, out.x))
    vanished = (jnp.abs(after) <= problem.eps**0.25 * (before - after)) & (out.status != RUNNING)
    return vanished & recedes(
        objective, c, out.x, out.x, lambda t: problem.penalised.value((1 + t) * z)
    )


def _solution(problem: Split, scales: Metric, out: Iterate) -> Solution:
    x = problem.coordinates.tree(derivative.attach(problem, scales, out))
    convex, no_bound = (
        without_derivative(lambda: _is_convex(problem)),
        jnp.full_like(out.residual, jnp.inf),
    )
    # Without convexity, the iterates need not settle, so only convergence says anything.
    settles = convex | (out.status == Status.CONVERGED.value)
    return guarantees.solution(x, out, settles, (convex, no_bound), problem.objective.intercept(x))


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
            matrix = cholesky.from_products(lambda v: loss(v) - concavity(v), x)
            return jnp.isfinite(blocks.cholesky((matrix + matrix.T) / 2)[-1, -1])
        return spectra.upper_bound(concavity, x) <= problem.objective.least_curvature()

    known = (eta == 0) | (problem.differences and eta * 4 * problem.like.ndim <= rho)
    possible = (rho > 0) | (problem.objective.quadratic and (problem.small or problem.dense))
    return when(~known & (eta < jnp.inf) & possible, prove, known)
