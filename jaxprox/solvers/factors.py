"""Cholesky factors of M = H - eta that allow for rounding, and the distances that they bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.factorise import in_turn
from jaxprox._jax.reductions import norms, sums
from jaxprox._linalg import matmul, squared, weighted
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.subgradient import Subgradient


class Factor(NamedTuple):
    """W = inverse * per_norm has W^H W >= M^-1, in the rows that it covers."""

    inverse: Array
    """It is NaN if M may not be positive definite."""
    per_norm: Array
    """One over the length of each column of A, or 0 for a row that is not covered."""
    leverage: Array
    """Within a distance t in the norm of M, the curvature falls by exp(-leverage * t) at most."""
    eta: Array


def blank_factor(problem: Problem, size: int) -> Factor:
    c, nan = problem.coordinates, jnp.full((), jnp.nan, problem.dtype)
    dtype = c.tree(jnp.zeros(c.size, c.dtype)).dtype
    return Factor(jnp.zeros((size, size), dtype), jnp.zeros(size, c.dtype), nan, nan)


def factorise(problem: Problem, z: Array, rows: Array | None, inside: Array | None) -> Factor:
    """The factor at `z` in the `rows` that are marked `inside`. None stands for all."""
    block = problem.objective.block(problem.coordinates.tree(z), rows)
    # A column of zeros is coupled to no other, and does not make a convex objective less so.
    covered = (block.norms != 0) | (problem.eta > 0)
    covered = covered if inside is None else covered & inside
    per_norm = jnp.where(covered, 1 / block.norms, 0)
    unit = weighted(per_norm, weighted(per_norm, block.hessian).T).T
    size = jnp.sqrt(sums(squared(unit).sum(1))[0])
    rounding = (4 + (block.n_terms + len(unit)) ** 0.5 / 4) * problem.eps * size
    shift = jnp.diag(jnp.where(covered, -rounding - problem.eta * per_norm**2, 1))
    root = in_turn(lax.linalg.cholesky, unit + shift.astype(unit.dtype), symmetrize_input=False)

    def invert() -> Array:
        identity = jnp.diag(covered).astype(unit.dtype)
        return in_turn(lax.linalg.triangular_solve, root, identity, left_side=True, lower=True)

    inverse, leverage = when(jnp.isfinite(root[-1, -1]), invert, root), jnp.zeros_like(size)
    if block.rows is not None:
        leverage = squared(matmul(inverse, weighted(per_norm, block.rows.T))).sum(0).max() ** 0.5
    return Factor(inverse, per_norm, leverage, problem.eta)


def distance(
    problem: Problem, sub: Subgradient, factor: Factor, rows: Array | None
) -> tuple[Array, Array]:
    """Bounds on the distance from z to the minimiser on `rows`: Euclidean, and in the norm of H."""
    c = problem.coordinates
    v, error = c.tree(sub.v), c.real_tree(sub.entry_error)
    z_size = jnp.abs(c.tree(sub.z)).reshape(len(v), -1).max(1)
    if rows is not None:
        v, error, z_size = v[rows], error[rows], z_size[rows]
    columns = jnp.sqrt(squared(factor.inverse).sum(0))
    column_norms = columns * factor.per_norm
    whitened = matmul(factor.inverse, weighted(factor.per_norm, v))
    ignored = weighted((factor.per_norm == 0) & (z_size > 0), v)  # As in a zero column.
    length, noise, ignored_gradient = norms(whitened, weighted(column_norms, error), ignored)
    (inverse_norm,) = norms(column_norms)
    norm_ratio = jnp.sqrt(1 + problem.eta * inverse_norm * inverse_norm)
    length += noise + norm_ratio * sub.residual_error
    fall = factor.leverage * length
    length = jnp.where((fall < 0.5) & (ignored_gradient == 0), length / (1 - fall), jnp.inf)
    return inverse_norm * length, norm_ratio * length
