"""Cholesky factors of M = H - eta that allow for rounding, and the distances that they bound."""

from typing import Any, NamedTuple

import numpy as np

from jaxprox._arrays import adjoint, matmul, namespace, plus_diagonal, squared, weighted
from jaxprox._inputs import real_dtype
from jaxprox._jax.phases import Array
from jaxprox._jax.reductions import norms, sums
from jaxprox.linalg import matrices, sparse
from jaxprox.linalg.cholesky import inverse_factor
from jaxprox.linalg.means import mean
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.penalised import Penalised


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


def applies(objective: Objective) -> bool:
    return objective.matrix is not None and objective.has_gram


def most_rows(objective: Objective) -> int:
    """Beyond them a factor would be singular, or would cost more memory than A does."""
    A = objective.matrix
    assert A is not None
    most = min(*A.shape, A.largest_gram)
    if objective.quadratic or isinstance(A, matrices.Dense):
        return most
    return min(most, sparse.MOST_DENSIFIED // A.shape[0])  # The leverage takes dense columns.


def blank(x: Array, size: int) -> Factor:
    xp, real = namespace(x), real_dtype(x.dtype)
    unknown = np.full((), np.nan, real)
    return Factor(xp.zeros((size, size), x.dtype), xp.zeros(size, real), unknown, unknown)


def factorise(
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


def distance(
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
