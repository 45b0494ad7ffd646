"""Minimises loss(x) + penalty(z) with z = L x, by the augmented Lagrangian.

    take off the level of x that L does not see, and probe the scales of the loss and of L
    repeat:
        lower the Lagrangian in x, take the prox in z, and move the multiplier
        adapt the couplings
    until the moves and the residuals are within tol, and the duality gap agrees

`admm.py` moves x by a few products at each step. `multipliers.py` minimises in x by Newton steps.
"""

import dataclasses
import math
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jaxprox import _arrays
from jaxprox._arrays import int32
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import detached, select
from jaxprox.penalties.base import PROJECTING_STEP
from jaxprox.solvers import driver, progress
from jaxprox.solvers.bounds import Certificate, recedes
from jaxprox.solvers.driver import Outcome, Solver
from jaxprox.solvers.methods.interior_point import signals
from jaxprox.solvers.methods.interior_point.signals import Signals
from jaxprox.solvers.methods.splitting import (
    admm,
    certificate,
    derivative,
    metric,
    multipliers,
    newton,
)
from jaxprox.solvers.methods.splitting.metric import Metric
from jaxprox.solvers.methods.splitting.split import SMALL, Iterate, Split, baseline
from jaxprox.solvers.methods.splitting.units import Units, units_of
from jaxprox.solvers.penalised import Penalised, Traits
from jaxprox.solvers.problem import Problem, Settings
from jaxprox.solvers.solution import (
    RUNNING,
    Status,
    blank_if_bad,
    concluded,
    default_tol,
    first_that_holds,
)

MOST_FACTORISED, _WIDEST_BAND = 8192, 15


class _Splitting(Solver):
    """It keeps the last `Iterate`. The stages have the level and the `Metric` in common."""

    factorises: ClassVar[bool]
    width: int | None = None

    def search(self, problem: Problem) -> Outcome:
        problem = problem.on_the_host() if is_eager() else problem
        first = problem.first_stage()
        split = self._split(first)
        level, x = baseline(split)
        unshifted, split, largest = split.objective, split.about(level), None

        def units(_: None, stage: Problem) -> tuple[None, Units]:
            return None, units_of(split.under(stage.penalty), x)

        if split.objective.is_absent:
            quiet = problem._replace(settings=problem.settings._replace(progress=None))
            largest = each = driver.along(quiet, units, None)
            if problem.settings.of_a_path:
                largest = jax.tree.map(lambda a: a[each.size.max(1).argmax()], each)
        scales = metric.measure(split, x, largest)

        def advance(last: Iterate, stage: Problem) -> tuple[Iterate, Outcome]:
            own = split.under(stage.penalty)
            out = _solve(own, scales, last, stage.settings)
            found = Outcome(out.x + level, out.status, out.steps, out.residual, out)
            if is_eager():
                b = unshifted.intercept(own.coordinates.tree(found.x))
                found = found._replace(proof=certificate.certify(own, scales, out), intercept=b)
                found = found._replace(split=_projected(own.penalised, out))
            carried = last._replace(
                x=out.x, z=out.z, y=out.y, coupling=out.coupling, steps=0 * out.steps
            )
            return select(_arrays.all_finite(carried[:4]), carried, last), found

        start = _start(split, scales, x, first.settings)
        return driver.along(problem, advance, start)._replace(common=(level, scales))

    def prove(self, problem: Problem, found: Outcome) -> Certificate:
        level, scales = found.common
        bare = self._split(problem._replace(penalty=None)).about(level)

        def one(_: None, stage: Problem, out: Iterate) -> tuple[None, Certificate]:
            return None, certificate.certify(bare.under(stage.penalty), scales, out)

        return driver.along(problem, one, None, found.kept)

    def differentiable(self, stage: Problem, found: Outcome) -> Array:
        return derivative.attach(
            self._split(stage), found.common[1], found.kept._replace(x=found.x)
        )

    def split(self, stage: Problem, found: Outcome) -> PyTree:
        return _projected(Penalised.of(stage.penalty, stage.penalised), found.kept)

    def _split(self, problem: Problem) -> Split:
        loss, penalty, x0, _, transform, _ = problem
        assert transform is not None
        return Split(loss._objective(x0), penalty, transform, x0, self.factorises, self.width)


class Admm(_Splitting):
    name, factorises, runs_on_the_host = "admm", False, True

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        return None if problem.transform is None else cls()


@dataclasses.dataclass(frozen=True)
class Multipliers(_Splitting):
    name, factorises = "multipliers", True
    width: int | None = None
    """That of the Newton matrix's band, if it is known to have one."""

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        if problem.transform is None:
            return None
        size = Coordinates(problem.x0).size
        # Below that size a matrix is not probed, since the program can look for a band itself.
        worthwhile = size > (SMALL if problem.loss._has_matrix else newton.QUICK_FACTOR)
        width = _width_of_band(problem, size > SMALL and not named) if worthwhile else None
        return cls(width) if width or size <= MOST_FACTORISED else None

    def off_the_cpu(self, problem: Problem) -> Self:
        """An accelerator would be slow to go along the band, entry by entry."""
        return type(self)() if Coordinates(problem.x0).size <= SMALL else self


def _width_of_band(problem: Problem, only_if_better: bool) -> int | None:
    """For a signal under differences. ADMM does better on first ones, or if the prox jumps."""
    assert problem.transform is not None
    traits = Traits.of(problem.one_penalty, True)

    def width(layout: Signals) -> int | None:
        if only_if_better and (layout.order < 2 or traits.jumps):
            return None
        if not (traits.entrywise or (traits.separable and not layout.axis)):
            return None
        channels = math.prod(layout.shape[layout.axis + 1 :])
        found = layout.order * channels + (0 if traits.entrywise else channels - 1)
        return found if found <= _WIDEST_BAND else None

    layout = signals.find(problem.loss, problem.x0, problem.transform, False, width)
    return None if layout is None else width(layout)


def _projected(penalised: Penalised, out: Iterate) -> PyTree:
    """A Newton step moves z along the prox's tangent, which can leave a constraint."""
    z = detached(penalised.prox(out.z, _arrays.namespace(out.z).full_like(out.z, PROJECTING_STEP)))
    return penalised.coordinates.tree(blank_if_bad(out.status, z))


def _start(problem: Split, scales: Metric, x: Array, settings: Settings) -> Iterate:
    xp = problem.xp
    z, one = problem.transform(x), xp.ones((), problem.dtype)
    coupling = xp.ones_like(problem.etas)
    start = Iterate(x, z, 0 * z, coupling, int32(0), int32(RUNNING), np.inf * one)
    if settings.default_start and problem.penalised.traits.jumps:
        problem = problem.tamed(scales.reach) if problem.objective.is_absent else problem
        return admm.first_stage(problem, scales, start, settings.max_steps)
    return start


def _solve(problem: Split, scales: Metric, start: Iterate, settings: Settings) -> Iterate:
    if settings.tol is None:
        tol = (default_tol if problem.small else progress.default_tol)(problem.dtype)
        settings = settings._replace(tol=problem.xp.full((), tol, problem.dtype))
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
    xp = problem.xp
    objective, c = problem.objective, problem.coordinates
    x = out.x + problem.level
    z_error = 64 * problem.eps * _arrays.peak(x) * scales.lengths
    z = xp.where(xp.abs(out.z) <= z_error, 0, out.z)
    before, after = (objective.value(c.tree(v)) for v in (0 * x, x))
    vanished = (xp.abs(after) <= problem.eps**0.25 * (before - after)) & (out.status != RUNNING)

    def values(t: Array) -> tuple[Array, Array]:
        return objective.value(c.tree(x + t * x)), problem.penalised.value((1 + t) * z)

    return vanished & recedes(values, (x * c.wrap(objective.gradient)(x)).sum(), problem.eps)
