"""Proves that the objective is convex, and bounds the distance to its minimiser.

Let v be a subgradient of the objective at z, H the loss's Hessian, and M = H - eta. If M is
positive definite, the minimiser is within |M^(-1/2) v| of z in the norm of M. A Cholesky factor of
M proves that and gives the norm. The factor of the support alone is cheaper and tighter, and is
enough if a move of that size cannot make a zero entry leave zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    TRUE,
    UNUSED,
    Carry,
    adjoint,
    int32,
    matmul,
    namespace,
    noise,
    plus_diagonal,
    positions,
    scalar,
    squared,
    weighted,
)
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import real_dtype
from jaxprox._jax.batching import in_least_room
from jaxprox._jax.phases import each, select, when, while_loop
from jaxprox._jax.reductions import norms, sums
from jaxprox.linalg import matrices, sparse
from jaxprox.linalg.cholesky import inverse_factor
from jaxprox.linalg.krylov import conjugate_gradients
from jaxprox.linalg.means import mean
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.penalised import Penalised, positive

STILL_MOVING = 1e-3
"""A last move of this much, which a loose tol allows, may be on a way that has no end."""
_LOCAL_TRIES = 3
_QUICK_FACTOR = 256
_LEAST_ROOM, _MOST_ROOM = 256, 2048
_REFUTING_STEPS, _REFUTING_FORCING = 32, 0.01


class Subgradient(NamedTuple):
    """A short subgradient of the objective near a solution, with bounds on its rounding."""

    z: Array
    """The prox of `half` at `steps`, so that (half - z) / steps is a subgradient of the penalty."""
    half: Array
    steps: Array
    offset: Array
    """A bound on the distance from x to the exact prox, of which z is the rounding."""
    v: Array
    entry_error: Array
    length: Array
    """A bound on that of v, with its entries' errors."""
    residual_error: Array
    """As in the loss's `Rounding`."""


class Factor(NamedTuple):
    """W = inverse * per_norm has W^H W >= M^-1, in the rows that it covers."""

    inverse: Array
    """It is NaN if M may not be positive definite."""
    per_norm: Array
    """One over the length of each column of A, or 0 for a row that is not covered."""
    leverage: Any
    """Within a distance t in the norm of M, the curvature falls by exp(-leverage * t) at most."""
    eta: Any


def _can_factorise(objective: Objective) -> bool:
    return objective.matrix is not None and objective.has_gram


def _most_rows(objective: Objective) -> int:
    """Beyond them a factor would be singular, or would cost more memory than A does."""
    A = objective.matrix
    assert A is not None
    most = min(*A.shape, A.largest_gram)
    if objective.quadratic or isinstance(A, matrices.Dense):
        return most
    return min(most, sparse.MOST_DENSIFIED // A.shape[0])  # The leverage takes dense columns.


def _blank(x: Array, size: int) -> Factor:
    xp, real = namespace(x), real_dtype(x.dtype)
    unknown = scalar(np.nan, real)
    return Factor(xp.zeros((size, size), x.dtype), xp.zeros(size, real), unknown, unknown)


def _factorise(
    objective: Objective, penalty: Penalised, at: Expansion, rows: Array | None
) -> Factor:
    """The factor in some rows of the unknown, or in all."""
    assert objective.matrix is not None
    hessian, (m, n), eta = (
        objective.hessian_on(at, rows).matrix,
        objective.matrix.shape,
        penalty.eta,
    )
    xp, lengths = namespace(hessian), hessian.diagonal().real ** 0.5
    # A column of zeros is coupled to no other, and does not make a convex objective less so.
    covered = ((lengths != 0) | (eta > 0)) & (rows is None or rows < n)
    per_norm = xp.where(covered, 1 / lengths, 0)
    unit = weighted(per_norm, hessian) * per_norm[None].astype(hessian.dtype)
    size = sums(squared(unit).sum(1))[0] ** 0.5
    rounding = (4 + (m + sums(covered)[0].astype(eta.dtype)) ** 0.5 / 4) * penalty.eps * size
    shift = xp.where(covered, -rounding - eta * per_norm**2, 1)
    inverse, leverage = inverse_factor(plus_diagonal(unit, shift)), xp.zeros_like(size)
    if not objective.quadratic:
        A, _, shares, _ = objective.hessian(at)
        A = A if rows is None else A.columns_at(rows)[0]
        moves = A.times(weighted(per_norm, adjoint(inverse)))
        # The intercept moves too, by no more than the largest prediction does.
        moves = moves if shares is None else 2 * (moves - mean(moves, shares)[None])
        leverage = (objective.volatility(at) * squared(moves).sum(1) ** 0.5).max()
    return Factor(inverse, per_norm, leverage, eta)


def _distance(
    penalty: Penalised, sub: Subgradient, factor: Factor, rows: Array | None
) -> tuple[Array, Array]:
    """Bounds on the distance from z to the minimiser on `rows`: Euclidean, and in the norm of H."""
    c, xp = penalty.coordinates, namespace(sub.v)
    v, error, z = c.tree(sub.v), c.real_tree(sub.entry_error), c.tree(sub.z)
    ignored = factor.per_norm == 0  # As a column of zeros is.
    if rows is not None:
        v, error, z, ignored = v[rows], error[rows], z[rows], ignored & (rows < len(v))
    column_norms = squared(factor.inverse).sum(0) ** 0.5 * factor.per_norm
    whitened = matmul(factor.inverse, weighted(factor.per_norm, v))
    ignored = weighted(ignored & (z != 0).any(tuple(range(1, z.ndim))), v)
    length, noise, ignored_gradient = norms(whitened, weighted(column_norms, error), ignored)
    (inverse_norm,) = norms(column_norms)
    norm_ratio = (1 + penalty.eta * inverse_norm * inverse_norm) ** 0.5
    length = length + noise + norm_ratio * sub.residual_error
    fall = factor.leverage * length
    length = xp.where((fall < 0.5) & (ignored_gradient == 0), length / (1 - fall), np.inf)
    return inverse_norm * length, norm_ratio * length


class Certificate(NamedTuple):
    convex: Array
    bound: Array
    settles: Array | None = None
    """Whether the iteration is known to have a limit, if that is not always so."""


def capacity(m: int, n: int) -> int:
    """The room that a trace has for a support. A lasso's has m entries at most."""
    return max(_LEAST_ROOM, min(n // 8, 3 * m // 2, _MOST_ROOM))


def place_for_a_factor(objective: Objective, x: Array) -> Factor | None:
    """A place for the factor of all rows, if there can be one. A path keeps it."""
    whole = _can_factorise(objective) and _most_rows(objective) == len(x)
    return _blank(x, len(x)) if whole else None


def certify(
    objective: Objective,
    penalty: Penalised,
    at: Expansion,
    solution: tuple[Array, ...],
    whole: Factor | None,
    rooms: tuple[int, ...] = (),
    grain: float = 0.0,
) -> tuple[Certificate, Factor | None]:
    """`solution` is x, minus a subgradient of the penalty there, and the loss's scales.

    Under a trace, a support that fits one of the `rooms` is factorised at that size. The `grain`
    is as in `Settings`.
    """
    rho, eta, xp = objective.rho, penalty.eta, namespace(solution[0])
    inf = scalar(np.inf, eta.dtype)
    nothing = Certificate(FALSE, inf), whole
    if rho is None:
        return nothing
    convex = possible = eta <= rho
    if objective.quadratic and whole is not None:
        possible = convex | (eta < np.inf)
        if not _is_quick(whole):
            open_question = possible & ~convex & (whole.eta != eta)
            possible &= ~_refuted(objective, penalty, at, open_question)

    def prove() -> tuple[Certificate, Factor | None]:
        sub = _subgradient(objective, penalty, at, solution, grain)
        found, factor, quick = Certificate(convex, inf), whole, _is_quick(whole)
        if quick:  # It shows first whether the objective is convex.
            found, factor = _on_all_rows(objective, penalty, at, sub, found, whole, possible)
        if _can_factorise(objective) and penalty.traits.separable:
            needed = found.convex if quick else possible
            bound = _on_the_support(objective, penalty, at, sub, needed, rooms)
            found = found._replace(bound=xp.fmin(found.bound, bound))
        # More columns would only bring more of a loss's kinks within reach.
        if whole is not None and not (quick or objective.has_kinks):
            needed = possible & (~convex | (found.bound == np.inf))
            found, factor = _on_all_rows(objective, penalty, at, sub, found, whole, needed)
        by_rho = (sub.length + rho**0.5 * sub.residual_error) / (rho - eta)
        bound = xp.fmin(found.bound, xp.where(rho > eta, by_rho, np.inf)) + sub.offset
        return found._replace(bound=xp.where(found.convex & (bound >= 0), bound, np.inf)), factor

    if not _can_factorise(objective):  # Then rho alone gives a bound.
        return when(eta < rho, prove, (Certificate(convex, inf), whole))
    return when(possible, prove, nothing)


def outweighs(objective: Objective, x: Array, etas: Array) -> Array:
    """For each eta of a path, whether a quadratic loss curves more than that in every direction."""
    xp, c = namespace(etas), Coordinates(x)
    if not _can_factorise(objective) or _most_rows(objective) < len(x):
        return etas < 0

    def advance(state: Carry) -> Carry:
        results, undecided = state
        eta = xp.where(undecided, etas, np.inf).min()
        penalty: Any = Penalised(None, c, None, eta)  # type: ignore[arg-type]
        prepared, at = objective.prepared(), Expansion(x, UNUSED, UNUSED, UNUSED)
        definite = when(
            ~_refuted(prepared, penalty, at, TRUE),
            lambda: xp.isfinite(_factorise(prepared, penalty, at, None).inverse[-1, -1]),
            FALSE,
        )
        return results | (definite & (etas == eta)), undecided & definite & (etas != eta)

    return while_loop(lambda state: state[1].any(), advance, (etas < 0, etas < np.inf))[0]


def _is_quick(whole: Factor | None) -> bool:
    return whole is not None and len(whole.per_norm) <= _QUICK_FACTOR


def _on_all_rows(
    objective: Objective,
    penalty: Penalised,
    at: Expansion,
    sub: Subgradient,
    found: Certificate,
    old: Any,
    needed: Array,
) -> tuple[Certificate, Factor]:
    xp, stale = namespace(sub.z), (old.eta != penalty.eta) | (not objective.quadratic)
    factor = when(needed & stale, lambda: _factorise(objective, penalty, at, None), old)
    definite = needed & xp.isfinite(factor.inverse[-1, -1])
    bound = when(definite, lambda: _distance(penalty, sub, factor, None)[0], found.bound)
    return Certificate(found.convex | definite, xp.fmin(found.bound, bound)), factor


def _refuted(objective: Objective, penalty: Penalised, at: Expansion, needed: Array) -> Array:
    """Whether a few products find negative curvature in M. That spares a factorisation."""
    c = penalty.coordinates

    def search() -> Array:
        hessian, root = c.wrap(objective.hessian(at)), positive(c.flat(objective.scales)) ** 0.5
        out = conjugate_gradients(
            lambda v: (hessian(v / root) - penalty.eta * v / root) / root,
            noise(root, 0),
            _REFUTING_FORCING,
            select(needed, _REFUTING_STEPS, 0),
        )
        return out.residual == np.inf

    return when(needed, search, FALSE)


def _subgradient(
    objective: Objective,
    penalty: Penalised,
    at: Expansion,
    solution: tuple[Array, ...],
    grain: float,
) -> Subgradient:
    x, slope, diagonal = solution
    c, xp, scales = penalty.coordinates, namespace(x), positive(diagonal)
    # (half - z) / step keeps its digits only if the step is long enough to move x by its own size.
    balanced = xp.fmax(xp.fmin(abs(slope / x), scales), scales * penalty.eps**0.5)
    steps = penalty.steps(xp.maximum(balanced, 2 * penalty.eta))

    def project(state: Carry) -> Carry:
        half = x + (state[0] - state[1])
        return half, penalty.prox(half, steps), state[2] + int32(1)

    start = -steps * slope, xp.zeros_like(x), int32(0)
    half, z, _ = while_loop(lambda state: state[2] < 2, project, start)
    inexact = penalty.prox_error(half, steps)
    error = 4 * penalty.eps * c.flat(jax.tree.map(abs, c.tree(half))) + inexact
    z_error = xp.where(z == 0, inexact, error)
    loss = objective.rounding(at, c.real_tree(z_error + abs(z - c.flat(at.x))))
    v, entry_error = (
        c.flat(loss.gradient) + (half - z) / steps,
        c.flat(loss.entries) + error / steps,
    )
    if grain:
        entry_error += xp.where(z == 0, 0, grain * abs(slope))
    offset, length = norms(abs(x - z) + z_error, abs(v) + entry_error)
    return Subgradient(z, half, steps, offset, v, entry_error, length, loss.residual)


def _on_the_support(
    objective: Objective,
    penalty: Penalised,
    at: Expansion,
    sub: Subgradient,
    needed: Array,
    rooms: tuple[int, ...],
) -> Array:
    """The bound from the support, with the rows that are near to joining it."""
    assert objective.matrix is not None
    xp, (m, n), room = namespace(sub.z), objective.matrix.shape, _most_rows(objective)
    room = room if xp is np else min(room, capacity(m, n))
    root = penalty.coordinates.flat(objective.scales_near(at)) ** 0.5

    def rows_with(marks: Array) -> Array:
        return marks if len(marks) == n else marks.reshape(n, -1).any(1)

    def attempt(state: Carry) -> Carry:
        chosen, _, tries = state
        rows = positions(chosen, room)

        def distances(size: int) -> tuple[Array, Array]:
            factor = _factorise(objective, penalty, at, rows[:size])
            return _distance(penalty, sub, factor, rows[:size])

        bound, hessian_distance = xp.zeros_like(sub.offset), sub.residual_error
        if len(rows):  # Only the host has none for an empty support.
            count = sums(chosen & worthwhile(state))[0]
            bound, hessian_distance = in_least_room(distances, rooms, room, count)
        # At the minimiser on the chosen rows, the gradient of the others is known this well.
        slack = sub.steps * (abs(sub.v) + sub.entry_error + 2 * hessian_distance * root)
        up, down = (penalty.prox(sub.half + sign * slack, sub.steps) for sign in (1, -1))
        joining = rows_with((up != 0) | (down != 0)) & ~chosen
        proved = ~joining.any()
        again = ~proved & (bound < np.inf)
        return (
            chosen | joining,
            xp.where(proved, bound, np.inf),
            select(again, tries - 1, 0 * tries),
        )

    def worthwhile(state: Carry) -> Array:
        return (state[2] > 0) & (sums(state[0])[0] <= room)

    tries = select(needed, int32(_LOCAL_TRIES), int32(0))
    start = rows_with(sub.z != 0), scalar(np.inf, sub.z.dtype), tries
    return while_loop(worthwhile, attempt, start)[1]


def recedes(values: Callable[[Array], tuple[Array, Array]], slope: Array, eps: float) -> Array:
    """Whether the loss has fallen along a ray to x, and the objective never rises beyond.

    `values` gives the loss and the penalty at x plus a multiple of the ray. `slope` is that of the
    loss along it, at x.
    """
    xp = namespace(slope)
    (behind, loss, ahead), (_, here, there) = each(values, np.array([-1, 0, 1], slope.dtype))
    rounding = 16 * eps * (abs(loss) + abs(here))
    level = (ahead - loss) + (there - here) <= rounding
    # Near zero, a fall that a rising penalty just balances is lost in the rounding too.
    fell = behind - loss - xp.maximum(there - here, 0) > 64 * rounding
    return level & (slope <= 64 * rounding) & fell
