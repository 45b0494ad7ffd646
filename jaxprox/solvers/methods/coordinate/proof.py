"""Proves convexity and bounds the error, as `bounds.py` does, from the working set's columns.

One factor of the whole Hessian serves every stage of a small problem. Otherwise a stage has that
of its support, which is enough if a move of that size cannot make a zero entry leave zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    Carry,
    int32,
    matmul,
    namespace,
    plus_diagonal,
    taken,
)
from jaxprox._jax.phases import select, when, while_loop
from jaxprox.linalg import cholesky, updating
from jaxprox.linalg.means import shares_of
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.methods.coordinate.fits import Fits, Fitted, Set
from jaxprox.solvers.methods.coordinate.kernel import Report
from jaxprox.solvers.methods.coordinate.model import EPS, NOISE
from jaxprox.solvers.methods.coordinate.screening import Pulls, Screen
from jaxprox.solvers.methods.coordinate.terms import Terms

_TRIES = 3
LOOSE = 64
"""A bound of this many times tol is worth a factor of the support."""


class Points(NamedTuple):
    """Some stages' solutions on the working set, with one weak convexity."""

    terms: Terms
    x: Array
    gradient: Array
    slope: Array
    """A subgradient of the penalty."""
    fitted: Fitted
    report: Report
    pulls: Pulls | None


class _Subgradients(NamedTuple):
    x: Array
    v: Array
    """One of the objective."""
    entry_error: Array
    residual_error: Array
    """As in the loss's `Rounding`."""


def prove(
    problem: Fits,
    screen: Screen | None,
    on: Set,
    gram: Array,
    points: Points,
    wanted: Array,
    tol: Array,
) -> Certificate:
    """Where convexity is not proved, the bound is one that holds if the objective is convex."""
    xp, (m, n), rho, eta = problem.xp, problem.A.shape, problem.rho, points.report.eta[0]
    count, used = points.x.shape[1], on.entries < problem.size
    if not (problem.quadratic or problem.has_classes):
        gram = problem.hessian(on, points.fitted.rows.curvature, int32(0))  # type: ignore[union-attr]
    gram = gram[:count, :count]
    sub = _subgradients(problem, on, gram.diagonal().clip(0) ** 0.5, points)
    length = _norms(abs(sub.v) + sub.entry_error) + rho**0.5 * sub.residual_error
    convex, bound = eta <= rho, xp.where(rho > eta, length / (rho - eta), np.inf)
    may_be_convex = convex | ((eta < np.inf) & (problem.quadratic and m >= n))
    if problem.has_classes:
        return Certificate(xp.broadcast_to(convex, bound.shape), bound + _offset(problem, points))

    def distances(chosen: Array, sub: _Subgradients) -> tuple[Array, Array]:
        return _distances(problem, on, gram, chosen, eta, sub, points.fitted.rows)

    if problem.whole and (m >= n or problem.ridge is not None):
        whole = when(may_be_convex, lambda: distances(used, sub)[0], bound + np.inf)
        convex = may_be_convex = convex | (may_be_convex & (whole[0] < np.inf))
        bound = xp.fmin(bound, whole)
    sizes = xp.where(wanted, points.report.raw_size, 0)
    loose = wanted & may_be_convex & ~(bound <= LOOSE * tol * sizes.max())

    def tightened() -> Array:
        outside = screen or Screen.of(problem)
        gradients, _, roundings = points.pulls or outside.pulls(points.fitted.slopes)
        pulls = outside.numbers(_with_entries(gradients, on.entries, points.gradient))
        lengths = xp.where(outside.marks(on, used), EPS / problem.precision, 1) * outside.lengths
        errors = roundings[:, None] * lengths[None] + problem.precision * abs(pulls)
        root = _largest_roots(problem, outside, points.fitted)

        def leaving(distances: Array) -> Array:
            slack = errors + 2 * distances[:, None] * root[None]
            return ~(outside.leaving(points.terms, FALSE, pulls, slack) <= 0)

        found = _on_supports(
            outside, on, sub.x, loose, lambda slots: distances(slots, sub), leaving
        )
        return xp.fmin(bound, found)

    bound = when(loose.any(), tightened, bound)
    return Certificate(xp.broadcast_to(convex, bound.shape), bound + _offset(problem, points))


def _subgradients(problem: Fits, on: Set, root: Array, points: Points) -> _Subgradients:
    """The penalty's slope is that of its parameters before they were rounded, too.

    So may the data have been, from float64.
    """
    xp, (terms, x, gradient, slope, fitted, report, _) = problem.xp, points
    lengths = 2 * root  # A sparse column keeps up to this much more than its spread.
    if not problem.quadratic:
        usual = taken(problem.column_sizes()[0], on.entries // problem.width)
        lengths = 2 * (usual / problem.formulas.usual_curvature) ** 0.5
    residual = (problem.unweighted(fitted.slopes) ** 2).sum((1, 2)) ** 0.5
    m = problem.A.shape[0]
    relative = (1 + m**0.5 / 8) * EPS + problem.precision / m**0.5
    entry_error = relative * residual[:, None] * lengths[None]
    entry_error += xp.where(x == 0, EPS, problem.precision) * abs(slope)
    if not terms.form.convex:  # Where a penalty bends, its slope has the rounding of x.
        entry_error += 4 * EPS * abs(x) * (root * root)[None]
    terms_summed = matmul(abs(x), root) + report.size + fitted.residual
    if fitted.rows is not None:
        terms_summed += problem.formulas.grain(fitted.rows)
    return _Subgradients(
        x, gradient + slope, entry_error, (2 * NOISE + problem.precision / 2) * terms_summed
    )


def _offset(problem: Fits, points: Points) -> Array:
    """x is rounded to the user's precision, and a move that was only rounding was not made."""
    tiny = float(np.finfo(problem.dtype).tiny) * (points.x != 0).any(1).astype(float)
    return (problem.precision / 2 + NOISE) * points.report.raw_size + tiny


def _largest_roots(problem: Fits, screen: Screen, fitted: Fitted) -> Array:
    """Those of the Hessian's diagonal, while no prediction moves by more than 1."""
    if problem.formulas.is_bounded:
        return screen.scales**0.5 + problem.precision**0.5 * screen.lengths
    means = problem.unweighted(problem.unweighted(fitted.rows.curvature[None, None]))  # type: ignore[union-attr]
    return (np.e * means.max() / problem.formulas.usual_curvature).clip(
        1
    ) ** 0.5 * screen.scales**0.5


def _on_supports(
    screen: Screen, on: Set, x: Array, needed: Array, distances: Any, leaving: Any
) -> Array:
    """The bounds from the supports, with the blocks that are near to joining them.

    The stages share a factor at first, and each has its own if that fails.
    """
    problem, xp = screen.problem, screen.problem.xp
    inside, blocks = screen.marks(on, on.places >= 0), screen.blocks(on.places)
    most = problem.A.shape[0] * problem.width if problem.ridge is None else problem.size

    def attempt(state: Carry) -> Carry:
        bounds, left, alone, near, tries = state
        now = left & (~alone | (xp.arange(len(left)) == left.argmax()))
        chosen = screen.marks(on, ((x != 0) & now[:, None]).any(0)) | near
        slots, nothing = taken(chosen, blocks), bounds + np.inf
        found, hessian_distances = when(
            slots.sum() <= most, lambda: distances(slots), (nothing, nothing)
        )
        joining = leaving(hessian_distances) & ~chosen[None] & now[:, None]
        proved = now & ~joining.any(1) & (found < np.inf)
        joining = joining.any(0)
        again = (found[left.argmax()] < np.inf) & ~(joining & ~inside).any() & (tries < _TRIES)
        again &= joining.any()
        given_up = now & ~again & (now.sum() == 1)
        near, tries = select(again, (near | joining, tries + 1), (near & False, int32(1)))
        return (
            xp.where(proved, found, bounds),
            left & ~proved & ~given_up,
            alone | ~again,
            near,
            tries,
        )

    start = xp.full(len(needed), np.inf), needed, FALSE, inside & False, int32(1)
    return while_loop(lambda state: state[1].any(), attempt, start)[0]


def _distances(
    problem: Fits, on: Set, gram: Array, chosen: Array, eta: Array, sub: _Subgradients, rows: Any
) -> tuple[Array, Array]:
    """Bounds on the distance to the minimiser on some slots: Euclidean, and in the norm of H."""
    xp, diagonal = problem.xp, gram.diagonal()
    # A column of zeros is coupled to no other, and does not make a convex objective less so.
    covered = chosen & ((diagonal > 0) | (eta > 0))
    unbalanced = ((sub.x != 0) & (sub.v != 0) & (chosen & ~covered)[None]).any(1)
    index: Any = np.flatnonzero(covered) if xp is np else slice(None)
    count = None if problem.whole or xp is np else on.count
    inverse = whitening(gram[index][:, index], eta, problem.A.shape[0], covered[index], count)
    column_squares = (inverse * inverse).sum(0)
    norm = column_squares.sum() ** 0.5
    ratio = (1 + eta * norm * norm) ** 0.5
    length = _norms(matmul(sub.v[:, index], inverse.T)) + ratio * sub.residual_error
    length += matmul(sub.entry_error[:, index] ** 2, column_squares) ** 0.5
    fall = 0 * length
    if rows is not None:  # Within that distance, the curvature falls by exp(-fall) at most.
        shares = (
            xp.zeros_like(rows.curvature) if problem.shares is None else shares_of(rows.curvature)
        )
        means = on.columns.adjoint_times(shares[None])[0][index]
        moves = on.columns.row_lengths(inverse, index, means)
        # The intercept moves too, by no more than the largest prediction does.
        fall = length * (1 + (problem.shares is not None)) * (rows.volatility * moves).max()
    length = xp.where((fall < 0.5) & ~unbalanced, length / (1 - fall), np.inf)
    return xp.where(length < np.inf, norm * length, np.inf), ratio * length


def whitening(gram: Array, eta: Array, m: int, covered: Array, count: Array | None = None) -> Array:
    """W with W^T W >= (H - eta)^-1, for a Gram matrix H of m rows, or NaN if there may be none.

    With the `count` of slots in use, a trace spends no time on the others.
    """
    xp = namespace(gram)
    per_norm = xp.where(covered, gram.diagonal() ** -0.5, 0)
    unit = per_norm[:, None] * gram * per_norm[None]
    rounding = (16 + (m + len(unit)) ** 0.5) * EPS * (unit * unit).sum() ** 0.5
    unit = plus_diagonal(unit, xp.where(covered, -rounding - eta * per_norm**2, 1))
    if count is not None:
        return updating.inverse_factor(unit, covered, count) * per_norm[None]
    return cholesky.inverse_factor(unit) * per_norm[None] if len(unit) else unit


def _with_entries(whole: Array, entries: Array, part: Array) -> Array:
    if not isinstance(whole, np.ndarray):
        return whole.at[:, entries].set(part, mode="drop")
    whole = whole.copy()
    whole[:, entries] = part
    return whole


def _norms(rows: Array) -> Array:
    return (rows * rows).sum(1) ** 0.5
