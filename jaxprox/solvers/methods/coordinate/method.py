"""Coordinate descent on working sets, with Newton steps (after Friedman et al., 2010), in passes.

    repeat:
        model the loss on the working set as a quadratic, with its gradient from the data
        let `kernel.py` minimise that plus the penalty, for the next few stages
        if the loss is not quadratic: there is one stage; go as far towards its answer as descends
        ask which columns outside the set would leave zero, by one product with A
        finish the stages that have none, and whose error is within tol
        let those of the next stage join

In float64 one pass is enough for least squares, unless tol is near the Gram matrix's rounding.
Later passes are then iterative refinement, and their moves are samples of the error.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jaxprox._arrays import hosted, scalar
from jaxprox._inputs import PyTree
from jaxprox._jax import loops
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.double import in_double
from jaxprox.linalg.gathered import BLOCK
from jaxprox.solvers import bounds
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import GivenUpError, Outcome, Solver
from jaxprox.solvers.methods.coordinate import passes, tables, terms
from jaxprox.solvers.methods.coordinate.fits import Fits
from jaxprox.solvers.methods.coordinate.inner import CAPACITIES
from jaxprox.solvers.methods.coordinate.passes import Job, Results
from jaxprox.solvers.methods.coordinate.screening import Screen
from jaxprox.solvers.methods.coordinate.terms import Groups, Terms
from jaxprox.solvers.methods.coordinate.verdict import OUTGROWN
from jaxprox.solvers.methods.newton.method import Newton
from jaxprox.solvers.penalised import unwrapped
from jaxprox.solvers.problem import Problem, Stages
from jaxprox.solvers.solution import Status, concluded

_MOST_OUTPUTS = 16
"""Beyond, a Gram matrix with a slot for each entry would waste too much."""
_LARGEST_TRACED, _MOST_DENSIFIED = 2048, 2**23


class Layout(NamedTuple):
    terms: Terms
    groups: Groups | None
    whole: bool
    """Whether the working set is the whole unknown."""
    room: int
    """The most slots."""


@dataclasses.dataclass(frozen=True)
class Coordinate(Solver):
    name, runs_on_the_host, proves_as_it_goes = "coordinate", True, True
    differentiable = Newton.differentiable
    known: tuple[PyTree, Layout] | None = None
    """On the host: a penalty and its layout, which would take a tenth of a small solve to find."""

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        if not on_host and problem.is_on_a_mesh:
            return None
        layout = laid_out(problem, on_host)
        return layout and cls((problem.penalty, layout) if on_host else None)

    @staticmethod
    def takes_all_columns(problem: Problem) -> bool:
        return (layout := laid_out(problem, False)) is not None and layout.whole

    def search(self, problem: Problem) -> Outcome:
        is_known = self.known is not None and self.known[0] is problem.penalty
        layout = self.known[1] if self.known and is_known else laid_out(problem, is_eager())
        assert layout is not None
        problem = problem.without_fill_values()
        found = (_on_the_host if is_eager() else _traced)(problem, layout)
        found = found if problem.settings.of_a_path else jax.tree.map(lambda a: a[0], found)
        if is_eager() and (outgrown := found.status == OUTGROWN).any():
            status = hosted(np.where(outgrown, np.int32(Status.STALLED), found.status))
            raise GivenUpError(found._replace(status=status))
        return found


def laid_out(problem: Problem, on_host: bool) -> Layout | None:
    """None if the method cannot solve it."""
    loss, penalty, x0, settings, transform, step = problem
    if not loss._has_matrix or transform is not None or step is not None:
        return None
    if x0.dtype.kind == "c" or x0.size > _MOST_OUTPUTS * len(x0):
        return None
    penalty = penalty.stacked() if isinstance(penalty, Stages) else unwrapped(penalty)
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
        parts = dataclasses.replace(parts, lasso=hosted(np.zeros((2, blocks), x0.dtype)))
    if form.holds_zeros and form.convex and not whole:
        parts = dataclasses.replace(parts, factor=scalar(1, x0.dtype))
    if on_host:
        fits = size <= _LARGEST_TRACED or not whole
        fits &= settings.default_start or np.count_nonzero(x0) <= _LARGEST_TRACED
        return Layout(parts, groups, whole, CAPACITIES[-1]) if fits else None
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
    return Layout(parts, groups, whole, room) if room <= _LARGEST_TRACED else None


def _by_passes(problem: Problem, layout: Layout) -> Results:
    fits, settings = Fits(problem.loss, problem.x0, layout.groups, layout.whole), problem.settings
    tol = fits.xp.maximum(settings.tol.astype(float), fits.precision)
    limits = fits.xp.atleast_1d(settings.max_steps).astype(float)
    screen = None if layout.whole and fits.xp is np else Screen.of(fits)
    settings = settings._replace(tol=tol, max_steps=limits)
    return passes.solve(
        Job(fits, screen, layout.terms.in_float64(), settings, layout.room), problem.x0
    )


def _on_the_host(problem: Problem, layout: Layout) -> Outcome:
    with jax.enable_x64(True):
        if not layout.groups and (quick := tables.solved(problem, layout.terms)):
            return quick
        problem = problem.on_the_host()
        found = _by_passes(problem, layout)
    proof = Certificate(found.status < 0, found.residual + np.inf)
    proof = _with_convexity(problem, layout, found) if found.proof else proof
    for a in found.x, found.intercept:
        if a is not None:
            a[found.status == Status.NONFINITE_INPUT] = np.nan
    return Outcome(*found[:4], proof=proof, intercept=found.intercept)


def _traced(problem: Problem, layout: Layout) -> Outcome:
    def solve(problem: Problem, parts: Terms) -> Results:
        return _by_passes(problem, layout._replace(terms=parts))

    found = in_double(solve, problem._replace(penalty=None), layout.terms)
    status = jnp.where(found.status == OUTGROWN, np.int32(Status.STALLED), found.status)
    kept = found.slope, found.diagonal, jnp.ones_like(found.eta)
    proof = _with_convexity(problem, layout, found)
    return jax.vmap(concluded)(Outcome(found.x, status, found.steps, found.residual, kept, proof))


def _with_convexity(problem: Problem, layout: Layout, found: Results) -> Certificate:
    """Only the whole Hessian can show that it outweighs a penalty which is not convex."""
    assert found.proof is not None
    loss, x0, (convex, bound, _) = problem.loss, problem.x0, found.proof
    xp = np if isinstance(found.eta, np.ndarray) else jnp
    tall = loss._is_quadratic and loss.A.shape[0] >= loss.A.shape[1]
    if tall and not (layout.whole or layout.terms.form.convex):
        convex |= bounds.outweighs(loss._objective(x0), x0, xp.where(convex, np.inf, found.eta))
    return Certificate(convex, xp.where(convex & (bound >= 0), bound, np.inf))
