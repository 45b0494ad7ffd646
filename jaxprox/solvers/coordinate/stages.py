"""Says which problems the coordinate method takes, and runs it on the host or under a trace."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jaxprox._inputs import PyTree
from jaxprox._jax import loops, phases
from jaxprox._jax.double import in_double
from jaxprox._jax.phases import Array
from jaxprox._jax.versions import Versioned
from jaxprox.linalg.gathered import BLOCK
from jaxprox.losses.base import Loss
from jaxprox.solvers import certificate, guarantees
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.coordinate import passes, tables, terms
from jaxprox.solvers.coordinate.inner import CAPACITIES
from jaxprox.solvers.coordinate.problem import Problem
from jaxprox.solvers.coordinate.screening import Screen
from jaxprox.solvers.coordinate.state import Job, Stages
from jaxprox.solvers.coordinate.terms import Groups, Terms
from jaxprox.solvers.coordinate.verdict import OUTGROWN
from jaxprox.solvers.newton.stages import Outcome
from jaxprox.solvers.solution import Settings, Solution, Status, concluded

_MOST_OUTPUTS = 16
"""Beyond, a Gram matrix with a slot for each entry would waste too much."""
_LARGEST_TRACED, _MOST_DENSIFIED = 2048, 2**23


class Plan(NamedTuple):
    terms: Terms
    groups: Groups | None
    whole: bool
    """Whether the working set is the whole unknown."""
    room: int
    """The most slots."""


def planned(
    loss: Any, penalty: PyTree, x0: Array, settings: Settings, on_host: bool
) -> Plan | None:
    """None if Newton's method is to solve it. The leaves of a path's penalty have a first axis."""
    if not loss._has_matrix or x0.dtype.kind == "c" or x0.size > _MOST_OUTPUTS * len(x0):
        return None
    penalty = penalty.tree if isinstance(penalty, Versioned) else penalty
    stages = len(settings.max_steps) if settings.of_a_path else 0
    if (found := terms.taken_apart(penalty, x0, stages)) is None:
        return None
    parts, groups = found
    form, size = parts.form, x0.size
    whole = size <= CAPACITIES[0] or not form.holds_zeros
    largest = 1 if groups is None else int(np.diff(groups.starts).max())
    if (form.jumps and not form.holds_zeros) or largest > CAPACITIES[1] // 2:
        return None
    if form.holds_zeros and not form.convex:
        blocks = size if groups is None else len(groups.starts) - 1
        parts = dataclasses.replace(parts, lasso=np.zeros((2, blocks), x0.dtype))
    if form.holds_zeros and form.convex and not whole:
        parts = dataclasses.replace(parts, factor=np.ones((), x0.dtype))
    if on_host:
        fits = size <= _LARGEST_TRACED or not whole
        fits &= settings.default_start or np.count_nonzero(x0) <= _LARGEST_TRACED
        return Plan(parts, groups, whole, CAPACITIES[-1]) if fits else None
    if whole and not loops.ARE_NATIVE:  # Newton's method would be several times as quick.
        return None
    # Without a ridge, a penalty that is concave on each side needs no more blocks than equations.
    equations, room = loss.A.shape[0] * (size // len(x0)), size
    if (
        form.built_in
        and not whole
        and "ridge" not in vars(loss)
        and (form.convex or settings.default_start)
    ):
        room = min(size, (equations * 5 // 4 + 2 * BLOCK) * largest)
    room += -room % (loops.CHUNK if room <= 4 * BLOCK else BLOCK)
    if isinstance(loss.A, BCOO) and (
        room * loss.A.shape[0] > _MOST_DENSIFIED or room > max(1024, 4 * loss.A.nse**0.5)
    ):
        return None
    return Plan(parts, groups, whole, room) if room <= _LARGEST_TRACED else None


def _found(
    loss: Loss, plan: Plan, x0: Array, settings: Settings, proves: bool, progress: Any = None
) -> Stages:
    problem = Problem(loss, x0, plan.groups, plan.whole)
    xp = problem.xp
    tol = xp.maximum(settings.tol.astype(float), problem.precision)
    settings = settings._replace(tol=tol, max_steps=xp.atleast_1d(settings.max_steps).astype(float))
    screen = None if plan.whole and xp is np else Screen.of(problem)
    job = Job(problem, screen, plan.terms.in_float64(), settings, plan.room, proves)
    return passes.solve(job, x0, progress)


def on_the_host(
    loss: Loss,
    plan: Plan,
    x0: Array,
    settings: Settings,
    proves: bool = True,
    progress: Callable[[int], Any] | None = None,
) -> Solution | None:
    """Its fields are NumPy's. It is None if the support outgrew the largest working set."""
    with np.errstate(all="ignore"):
        with jax.enable_x64(True):
            solution = (
                None if plan.groups else tables.solved(loss, plan.terms, x0, settings, proves)
            )
        if solution is None:
            solution = _by_passes(*phases.to_host((loss, x0)), plan, settings, proves, progress)
        elif progress is not None:
            progress(len(solution.x))
    return solution if settings.of_a_path else jax.tree.map(lambda a: a[0], solution)


def _by_passes(
    loss: Loss, x0: Array, plan: Plan, settings: Settings, proves: bool, progress: Any
) -> Solution | None:
    with jax.enable_x64(True):
        found = _found(loss, plan, x0, settings, proves, progress)
    if (found.status == OUTGROWN).any():
        return None
    proof = found.proof or Certificate(found.status < 0, found.residual + np.inf)
    proof = _with_convexity(loss, plan, x0, found.eta, proof) if proves else proof
    x, bad = found.x.reshape(-1, *x0.shape), found.status == Status.NONFINITE_INPUT
    x[bad] = np.nan
    if found.intercept is not None:
        found.intercept[bad] = np.nan
    return guarantees.solution(x, found, np.True_, proof, found.intercept)


def traced(
    loss: Loss, penalty: PyTree, x0: Array, settings: Settings
) -> tuple[Outcome, Certificate]:
    """There is no derivative. `planned` must have a plan."""
    plan = planned(loss, penalty, x0, settings, False)
    assert plan is not None

    def solve(loss: Loss, parts: Terms, x0: Array, settings: Settings) -> Stages:
        return _found(loss, plan._replace(terms=parts), x0, settings, True)

    found = in_double(solve, loss, plan.terms, x0, settings)
    assert found.proof is not None
    proof = _with_convexity(loss, plan, x0, found.eta, found.proof)
    status = jnp.where(found.status == OUTGROWN, np.int32(Status.STALLED), found.status)
    arrays = found.x, found.slope, found.diagonal, jnp.ones_like(found.eta)
    out = jax.vmap(concluded)(Outcome(*arrays, status, found.steps, found.residual)), proof
    return out if settings.of_a_path else jax.tree.map(lambda a: a[0], out)


def _with_convexity(
    loss: Any, plan: Plan, x0: Array, eta: Array, proof: Certificate
) -> Certificate:
    """Only the whole Hessian can show that it outweighs a penalty which is not convex."""
    xp, convex = np if isinstance(eta, np.ndarray) else jnp, proof.convex
    tall = loss._is_quadratic and loss.A.shape[0] >= loss.A.shape[1]
    if tall and not (plan.whole or plan.terms.form.convex):
        convex |= certificate.outweighs(loss._objective(x0), x0, xp.where(convex, np.inf, eta))
    return Certificate(convex, xp.where(convex & (proof.bound >= 0), proof.bound, np.inf))
