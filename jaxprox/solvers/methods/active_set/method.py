"""The lasso and nonnegative fits of many signals on one dictionary, each by `pivoting.py`."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, float64, hosted, int32, matmul
from jaxprox._jax.double import in_double
from jaxprox._jax.loops import CHUNK, at, dot_row, on_every_core, put, repeat, set_row
from jaxprox._jax.queues import Lanes
from jaxprox.linalg import gathered, sparse
from jaxprox.linalg.means import or_ones, shares_of
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import Outcome, Together
from jaxprox.solvers.methods.active_set import pivoting
from jaxprox.solvers.methods.active_set.pivoting import Active, Lane, Shared
from jaxprox.solvers.methods.coordinate import terms
from jaxprox.solvers.methods.coordinate.method import laid_out
from jaxprox.solvers.methods.coordinate.model import EPS, NOISE
from jaxprox.solvers.methods.newton.method import Newton
from jaxprox.solvers.methods.shared_admm.method import SharedAdmm, block_size
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import (
    RUNNING,
    THRESHOLD_SHARE,
    Status,
    concluded,
    first_that_holds,
    tolerable,
)

_MOST_SLOTS, _MOST_COLUMNS = 256, 2048


class ActiveSet(Together):
    """With larger faces, steps that the signals take together by matrix products are quicker."""

    name, proves_as_it_goes = "active_set", True
    differentiable = Newton.differentiable

    @classmethod
    def fitted(cls, problem: Problem, on_host: bool, named: bool) -> Self | None:
        loss, x0 = problem.loss, problem.x0
        if not (SharedAdmm.fitted(problem, on_host, named) and x0.ndim == 1):
            return None
        fits = _rank(loss) <= _MOST_SLOTS and x0.size <= _MOST_COLUMNS
        layout = laid_out(problem, False) if fits and not problem.is_on_a_mesh else None
        return cls() if layout and layout.terms.form.sides and layout.groups is None else None

    def search_all(self, lanes: Lanes) -> Outcome:
        """The start is not needed."""
        return in_double(lambda tree: _solved(Lanes(tree, lanes.mapped, lanes.size)), lanes.tree)


def _rank(loss: Any) -> int:
    return loss.A.shape[1] if "ridge" in vars(loss) else min(loss.A.shape)


def _solved(lanes: Lanes) -> Outcome:
    loss, _, x0, settings, *_ = lanes.one(0)
    (m, n), dtype, stages = loss.A.shape, x0.dtype, np.size(settings.max_steps)
    parts, precision = loss._parts(jnp.zeros(0)), float(np.finfo(dtype).eps)
    weights, ridge = or_ones(parts["weights"], hosted(np.zeros(m))), parts["ridge"]
    shares = shares_of(weights) if loss.intercept else None
    columns = sparse.stored(loss.A).dense_columns(jnp.arange(n, dtype=jnp.int32)).T
    columns = _padded(_padded(gathered.centred(columns, shares).rows * weights[None] ** 0.5).T).T
    scales = (columns**2).sum(1) + (0 if ridge is None else ridge)
    inverse_roots = jnp.where(scales == 0, 1, scales) ** -0.5
    columns, ridges = (
        inverse_roots[:, None] * columns,
        inverse_roots**2 * (0 if ridge is None else ridge),
    )
    gram = matmul(columns, columns.T) + jnp.diag(ridges)
    shared = Shared(gram, columns if precision == EPS else None, ridges, precision)

    def targets(lane: Problem) -> Array:
        y = gathered.centred(lane.loss.y[None], shares).rows[0]
        reached = columns.any(0)  # A row that A masks out may hold a fill value.
        return _padded(y * weights**0.5) * reached.astype(float)

    def slopes(lane: Problem) -> Array:
        """By stage, sign and column. That of a spare column is inf."""
        found = terms.taken_apart(lane.penalty, x0, stages * settings.of_a_path)[0].in_float64()  # type: ignore[index]

        def one(stage: Array, sign: Array, j: Array) -> Array:
            return found.term(stage, j, FALSE).value(sign)

        for axes in (None, None, 0), (None, 0, None), (0, None, None):
            one = jax.vmap(one, axes)
        stage, j = (jnp.arange(size, dtype=jnp.int32) for size in (stages, n))
        return _padded(one(stage, float64([-1, 1]), j), jnp.inf) * inverse_roots[None, None]

    def block(lanes: Lanes) -> Outcome:
        y, own = lanes.side_by_side(targets), any(jax.tree.leaves(lanes.mapped.penalty))
        limits = lanes.side_by_side(lambda lane: jnp.atleast_1d(lane.settings.max_steps))
        limit = lanes.side_by_side(slopes) if own else slopes(lanes.one(0))[None]
        each = matmul(y, columns.T), y if precision == EPS else None, (y * y).sum(1) ** 0.5, limits
        kernel: Any = functools.partial(_in_turn, shared, inverse_roots, _rank(loss))
        if own:
            x, gradient, reports = on_every_core(lambda a: kernel(*a), (*each, limit))
        else:
            x, gradient, reports = on_every_core(lambda a: kernel(*a, limit), each)
        tol = lanes.side_by_side(lambda lane: lane.settings.tol.astype(dtype))
        usable = jnp.isfinite(each[2][:, None] + gram.trace()) & ~jnp.isnan(limit).any((2, 3))
        x, gradient = (
            (x * inverse_roots[None, None])[..., :n],
            (gradient / inverse_roots[None, None])[..., :n],
        )
        usable &= (abs(x) <= float(np.finfo(dtype).max)).all(2) & ~jnp.isnan(tol)[:, None]
        steps, ended, error, bound = jnp.moveaxis(reports, 2, 0)
        status = first_that_holds(
            (~usable, Status.NONFINITE_INPUT),
            ((ended > 0) & (error <= tolerable(tol).astype(float)[:, None]), Status.CONVERGED),
            (ended > 0, Status.STALLED),
            otherwise=jnp.full(steps.shape, int32(RUNNING)),
        )
        arrays = gradient, jnp.broadcast_to(scales[:n], x.shape), jnp.ones_like(error)
        x, error, bound, *kept = (a.astype(dtype) for a in (x, error, bound, *arrays))
        out = Outcome(
            x, status, steps.astype(jnp.int32), error, tuple(kept), Certificate(usable, bound)
        )
        found = jax.vmap(jax.vmap(concluded))(out)
        return found if settings.of_a_path else jax.tree.map(lambda a: a[:, 0], found)

    return lanes.in_blocks(block, block_size(stages * max(n, m)))


def _padded(a: Array, fill: float = 0.0) -> Array:
    return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, -a.shape[-1] % CHUNK)], constant_values=fill)


def _in_turn(
    shared: Shared,
    inverse_roots: Array,
    rank: int,
    products: Array,
    y: Array | None,
    lengths: Array,
    limits: Array,
    slopes: Array,
) -> tuple[Array, Array, Array]:
    """For each signal and stage: x, the gradient, and the results of `_judged`."""
    (count, n), stages = products.shape, int32(limits.shape[1])

    def advance(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        active, xs, gradients, reports = state
        signal, stage = jnp.divmod(i, stages)
        own = signal if len(slopes) > 1 else int32(0)
        data = at(products, signal), None if y is None else at(y, signal), at(lengths, signal)
        sides = (at(slopes, own, stage, int32(side)) for side in (0, 1))
        lane = Lane._make((*data, *sides, at(limits, signal, stage)))
        s = pivoting.solve(shared, lane, active)
        a = s.active

        def place(i: Array, xs: Array) -> Array:
            j = jnp.maximum(at(a.index, i), 0)
            return put(xs, at(xs, signal, stage, j) + at(a.x, i), signal, stage, j)

        gradients = set_row(int32(n), gradients, 1.0, s.gradient, signal, stage)
        reports = put(reports, _judged(shared, inverse_roots, lane, s), signal, stage)
        xs = repeat(a.top, place, xs)
        return pivoting.emptied(a, (stage + 1 == stages) | ~s.ended), xs, gradients, reports

    slots, zeros = rank + 1 + -(rank + 1) % CHUNK, jnp.zeros((count, stages, n))
    start = pivoting.blank(slots, n), zeros, zeros, jnp.zeros((count, stages, 4))
    return repeat(count * stages, advance, start)[1:]


def _judged(shared: Shared, inverse_roots: Array, lane: Lane, s: pivoting.State) -> Array:
    """The steps, whether they ended, an estimate of the relative error, and a bound on the error.

    The bound is that of `bounds.py` on the support. It needs an inverse that its updates have
    not spoilt, and a margin by which the other columns stay out.
    """
    a: Active = s.active

    def add(i: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        j = at(a.index, i)
        factor, x = jnp.where(j < 0, 0, at(inverse_roots, jnp.maximum(j, 0))), abs(at(a.x, i))
        pull = jnp.where(j < 0, 0, abs(pivoting.slope(lane, a, i)))
        extent = x + THRESHOLD_SHARE * pull
        terms = extent**2, (factor * extent) ** 2, pull**2, at(s.downhill, i) ** 2, x
        return *map(jnp.add, sums[:-1], terms), jnp.maximum(sums[-1], factor)

    def add_row(i: Array, total: Array) -> Array:
        return total + dot_row(a.top, at(a.inverse.rows, i), a.inverse.rows, i)

    *squares, total, widest = repeat(a.top, add, tuple(np.zeros(6)))
    size, raw_size, pull, residual = map(jnp.sqrt, squares)
    trace, rounding = repeat(a.inverse.rank, add_row, float64(0)), NOISE * (total + lane.length)
    error = rounding * trace if lane.y is None else jnp.sqrt(s.last) + EPS * pull * trace
    error = jnp.where(size == 0, 0, error * jnp.maximum(1 / size, widest / raw_size))
    distance = 2 * jnp.sqrt(trace) * (residual + shared.precision * pull + 4 * rounding)
    margin = 2 * distance + rounding
    proved = s.ended & (64 * EPS * a.peak * s.steps.astype(float) < 1) & (s.excess <= -margin)
    bound = widest * jnp.sqrt(trace) * distance + shared.precision / 2 * raw_size
    return jnp.stack(
        [s.steps.astype(float), s.ended.astype(float), error, jnp.where(proved, bound, jnp.inf)]
    )
