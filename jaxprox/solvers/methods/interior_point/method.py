"""Trend filtering by interior points (Kim et al., 2009), in float64 whatever the data are.

lay the signals end to end, and read the band of L
repeat, by `iteration.py`:
    factorise the band, and take a Newton step towards a smaller barrier
until the duality gap proves that x is within tol, and it is clear where the pieces join
"""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._inputs import PyTree, is_traced
from jaxprox._jax import platforms
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.double import in_double, with_floats_as
from jaxprox._jax.linearize import by_autodiff
from jaxprox.linalg.krylov import Map
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.penalties import trees
from jaxprox.penalties.base import PROJECTING_STEP
from jaxprox.solvers import driver, implicit
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import Outcome, Solver
from jaxprox.solvers.methods.interior_point import iteration, kinks, signals
from jaxprox.solvers.methods.interior_point.iteration import Result
from jaxprox.solvers.methods.interior_point.signals import Banded, Signals
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import (
    Status,
    blank_if_bad,
    default_tol,
    first_that_holds,
)
from jaxprox.solvers.transforms import Transform

_RIGID = 1e30
"""The stiffness, relative to the loss's, of a row that the derivative holds at its kink."""
_MOST_CANCELLATION = 1e-3


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["L", "like"], meta_fields=["layout", "sources"]
)
@dataclasses.dataclass(frozen=True)
class _Rows:
    """L, with an array of rows for each kink."""

    L: Transform
    like: Array
    layout: Signals
    sources: tuple[int, ...]

    def transform(self, x: Array) -> Array:
        parts = jax.tree.leaves(self.L.operator(self.like).predict(self.layout.shaped(x)))
        return self.layout.rows([parts[i] for i in self.sources])

    def banded(self) -> Banded:
        found = self.layout.banded(self.L, self.like)[0]
        return Banded(*(jnp.stack([a[..., i, :] for i in self.sources], -2) for a in found))


@dataclasses.dataclass(frozen=True)
class InteriorPoint(Solver):
    """It keeps the `Result`."""

    name, proves_as_it_goes = "interior_point", True
    layout: Signals
    is_sure: bool
    """If not, the program checks that the traced values make a trend."""

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        if (L := problem.transform) is None or not isinstance(problem.loss, LeastSquares):
            return None
        if not (kinks.suit(problem.one_penalty) and jax.tree.leaves(problem.one_penalty)):
            return None
        layout = signals.find(problem.loss, problem.x0, L, named)
        return None if layout is None else cls(layout, not is_traced(problem.loss.A, L))

    def search(self, problem: Problem) -> Outcome:
        (loss, _, x0, settings, L, _), layout = problem, self.layout
        tol = (
            jnp.full((), default_tol(x0.dtype), x0.dtype) if settings.tol is None else settings.tol
        )
        if not self.is_sure:
            tol = jnp.where(signals.describes(layout, loss, x0, L), tol, jnp.nan)

        def advance(_: None, stage: Problem) -> tuple[None, Outcome]:
            gradient, rows, kink, h = self._parts(stage)
            data = (
                rows,
                kink,
                h,
                gradient(jnp.zeros_like(h)),
                layout.flat(x0),
                tol,
                stage.settings.max_steps,
            )
            out = platforms.lazily(functools.partial(in_double, _solved), *data)
            x, proof = layout.shaped(out.x).ravel(), Certificate(jnp.bool(True), out.distance)
            return None, Outcome(x, out.status, out.steps, out.residual, out, proof)

        return driver.along(problem, advance, None)

    def differentiable(self, stage: Problem, found: Outcome) -> Array:
        return self.layout.shaped(_differentiable(*self._parts(stage), found.kept)).ravel()

    def split(self, stage: Problem, found: Outcome) -> PyTree:
        assert stage.transform is not None
        z, structure = jax.tree.flatten(stage.transform.function(found.x.reshape(stage.x0.shape)))
        rows = zip(*kinks.listed(stage.penalty, stage.penalised), found.kept.at_kink, strict=True)
        for i, kink, at_kink in rows:
            z[i] = jnp.where(self.layout.unflat(at_kink, z[i]), kink.centre, z[i])
        step = jnp.full((), PROJECTING_STEP, found.x.dtype)
        return lax.stop_gradient(trees.prox(stage.penalty, jax.tree.unflatten(structure, z), step))

    def _parts(self, stage: Problem) -> tuple[Map, _Rows, kinks.Kink, Array]:
        """The loss's gradient, L, the penalty's slopes and the Hessian's diagonal."""
        assert stage.transform is not None
        layout, zeros = self.layout, jnp.zeros_like(stage.x0)
        objective = stage.loss._objective(stage.x0)
        sources, found = kinks.listed(stage.penalty, stage.penalised)
        return (
            lambda x: layout.flat(objective.gradient(layout.shaped(x))),
            _Rows(stage.transform, zeros, layout, sources),
            kinks.Kink(*(layout.rows(list(a)) for a in zip(*found, strict=True))),
            layout.flat(objective.hessian(objective.expand(zeros))(jnp.ones_like(zeros))),
        )


def _solved(
    rows: _Rows, kink: kinks.Kink, h: Array, g: Array, x0: Array, tol: Array, max_steps: Array
) -> Result:
    """In double precision. The distance in the result is Euclidean."""
    dtype, eps = h.dtype, float(jnp.finfo(h.dtype).eps)
    kink, h, g, x0, tol = with_floats_as(float, (kink, h, g, x0, tol))
    L = rows.banded()
    L = L._replace(offset=L.offset - kink.centre)
    usable = jnp.isfinite(sum(a.sum() for a in (*L, h, g, x0, tol))) & (kink.low <= kink.high).all()
    trend = iteration.Trend(h, g, L, kink.low, kink.high)
    out = iteration.solve(trend, tol, eps, jnp.where(usable, max_steps, 0))
    # The rounding of h, g and x moves the minimiser by no more than itself.
    rounding = 2 * eps * jnp.sqrt((g**2 / h).sum() + (h * out.x**2).sum())
    bound = jnp.where(h.min() > 0, (out.distance + rounding) * lax.rsqrt(h.min()), jnp.inf)
    status = first_that_holds((~usable, Status.NONFINITE_INPUT), otherwise=out.status)
    x = blank_if_bad(status, jnp.where(out.steps > 0, out.x, x0))
    return with_floats_as(dtype, out._replace(x=x, distance=bound, status=status))


def _differentiable(gradient: Map, rows: _Rows, kink: kinks.Kink, h: Array, out: Result) -> Array:
    """`out.x`. A row of z stays at its kink, or else its multiplier stays at its slope."""
    n = len(h)
    # A derivative in L is a difference of terms of this size, which is taken in the precision of x.
    terms = float(jnp.finfo(h.dtype).eps) * _arrays.peak(out.y * out.at_kink.astype(h.dtype))
    terms *= _arrays.peak(jax.jvp(rows.transform, (0 * h,), (_arrays.noise(h, 0),))[1])
    trust = jnp.where(terms <= _MOST_CANCELLATION * _arrays.peak(gradient(out.x)), 1, jnp.nan)
    moving = jax.tree.map(functools.partial(_with_derivative_times, trust), rows)

    def conditions(pair: Array) -> Array:
        x, y = pair[:n], pair[n:].reshape(out.y.shape)
        z, adjoint = jax.vjp(moving.transform, x)
        slope = jnp.where(out.positive, kink.high, kink.low)
        held = jnp.where(out.at_kink, z - kink.centre, jnp.where(jnp.isinf(slope), 0, slope) - y)
        return jnp.concatenate([gradient(x) + adjoint(y)[0], held.ravel()])

    pair, converged = jnp.concatenate([out.x, out.y.ravel()]), out.status == Status.CONVERGED.value
    face = rows, h, out.at_kink
    return implicit.attach(_move, conditions, lambda a: a, pair, converged, *face)[:n]


def _with_derivative_times(factor: Array, a: Array) -> Array:
    if not jnp.issubdtype(a.dtype, jnp.floating):
        return a
    return with_derivative_of(a, lax.stop_gradient(factor).astype(a.dtype) * a)


def _move(conditions: Map, _: Map, pair: Array, rhs: Array, *face: Any) -> Array:
    def solver(transposed: bool) -> Any:
        solve = functools.partial(in_double, functools.partial(_on_the_face, transposed))
        return lambda _, b: platforms.lazily(solve, b, *face)

    return lax.custom_linear_solve(
        by_autodiff(conditions, pair)[1], rhs, solver(False), solver(True)
    )


def _on_the_face(transposed: bool, b: Array, rows: _Rows, h: Array, at_kink: Array) -> Array:
    """Solves H x + L^T y = f, with L x = g at the kinks and -y = g elsewhere, or the transpose."""
    L, h, wide = rows.banded(), h.astype(float), b.astype(float)
    f, g = wide[: len(h)], wide[len(h) :].reshape(at_kink.shape)
    free = jnp.where(at_kink, 0, g)
    stiffness = jnp.where(at_kink, _RIGID * h.max() / L.lengths**2, 0)
    x, y = iteration.solver(L, h, stiffness)(f if transposed else f + L.adjoint(free), g)
    y = jnp.where(at_kink, y, L.times(x) - g if transposed else -g)
    return jnp.concatenate([x, y.ravel()]).astype(b.dtype)
