"""The compiled programs behind `minimize` and `path` with a transform."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import at_own_pace
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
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
from jaxprox.solvers.splitting import (
    admm,
    baseline,
    certificate,
    derivative,
    metric,
    multipliers,
    units,
)
from jaxprox.solvers.splitting.metric import Metric
from jaxprox.solvers.splitting.problem import Iterate, Split
from jaxprox.solvers.splitting.transforms import Transform
from jaxprox.solvers.unbounded import recedes


@jit(like="x0", large=True)
def minimize(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, transform: Transform
) -> Solution:
    problem = Split(loss._objective(x0), penalty, transform, x0)

    def run() -> tuple[Array, Metric, Iterate]:
        level, x = baseline.split_off(problem)
        centred = problem.about(level)
        scales = metric.measure(
            centred, x, units.guess(centred, x) if problem.objective.is_absent else None
        )
        return (
            level,
            scales,
            _solve(centred, scales, _start(centred, scales, x, settings), settings),
        )

    return _solution(problem, *at_own_pace(run))


@jit(large=True)
def path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, transform: Transform
) -> Solution:
    """`settings.max_steps` has an entry for each penalty."""
    objective = loss._objective(x0)

    def under(penalty: PyTree) -> Split:
        return Split(objective, penalty, transform, x0)

    level, x = without_derivative(lambda: baseline.split_off(under(None)))

    def measure() -> Metric:
        largest = None
        if objective.is_absent:
            each = lax.map(lambda penalty: units.guess(under(penalty).about(level), x), penalties)
            largest = jax.tree.map(lambda a: a[each.size.max(1).argmax()], each)
        return metric.measure(under(None).about(level), x, largest)

    scales = without_derivative(measure)

    def stage(last: Iterate, item: tuple[PyTree, Array]) -> tuple[Iterate, Iterate]:
        problem = under(item[0]).about(level)
        out = _solve(problem, scales, last, settings._replace(max_steps=item[1]))
        carried = last._replace(
            x=out.x, z=out.z, y=out.y, coupling=out.coupling, steps=0 * out.steps
        )
        return optax.tree.where(_arrays.all_finite(carried[:4]), carried, last), out

    def finish(penalty: PyTree, out: Iterate) -> Solution:
        return _solution(under(penalty), level, scales, out)

    def run() -> Iterate:
        first = under(jax.tree.map(lambda a: a[0], penalties)).about(level)
        start = _start(first, scales, x, settings._replace(max_steps=settings.max_steps[0]))
        return lax.scan(stage, start, (penalties, settings.max_steps))[1]

    return jax.vmap(finish)(penalties, at_own_pace(run))


def _start(problem: Split, scales: Metric, x: Array, settings: Settings) -> Iterate:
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
    x = out.x + problem.level
    z_error = 64 * problem.eps * _arrays.peak(x) * scales.lengths
    z = jnp.where(jnp.abs(out.z) <= z_error, 0, out.z)
    before, after = (objective.value(c.tree(v)) for v in (0 * x, x))
    vanished = (jnp.abs(after) <= problem.eps**0.25 * (before - after)) & (out.status != RUNNING)

    def values(t: Array) -> tuple[Array, Array]:
        return objective.value(c.tree(x + t * x)), problem.penalised.value((1 + t) * z)

    return vanished & recedes(values, (x * c.wrap(objective.gradient)(x)).sum(), problem.eps)


def _solution(problem: Split, level: Array, scales: Metric, out: Iterate) -> Solution:
    whole = out._replace(x=out.x + level)
    x = problem.coordinates.tree(derivative.attach(problem, scales, whole))
    # The proof has a call of its own, so that it is dropped if nothing reads it.
    proof = at_own_pace(lambda: certificate.certify(problem.about(level), scales, out))
    # Without convexity, the iterates need not settle, so only convergence says anything.
    settles = proof[0] | (out.status == Status.CONVERGED.value)
    return guarantees.solution(x, out, settles, proof, problem.objective.intercept(x))
