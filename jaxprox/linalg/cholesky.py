"""Cholesky factors, of a matrix that is given or is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxprox._arrays import Carry
from jaxprox._jax.batching import mapped, when
from jaxprox._jax.factorise import in_turn, solve_factored

_COLUMNS_AT_ONCE = 32


class Cholesky(NamedTuple):
    """Calling it solves with the matrix. `factor` is NaN if that is not positive definite."""

    scale: Array
    factor: Array
    """That of the matrix times `scale` on both sides, plus `shift` times the identity."""
    shift: Array

    def __call__(self, b: Array) -> Array:
        return self.scale * solve_factored(self.factor, self.scale * b)


def from_products(
    product: Callable[[Array], Array], like: Array, index: Array | None = None
) -> Array:
    """A symmetric matrix, or its rows and columns at `index`, which may end out of range."""
    n, size = len(like), len(like if index is None else index)
    at_once, entries = min(size, _COLUMNS_AT_ONCE), jnp.arange(n, dtype=jnp.int32)

    def column(j: Array) -> Array:
        out = product((entries == j).astype(like.dtype))
        return out if index is None else out.at[index].get(mode="fill", fill_value=0)

    def fill(i: Array, out: Array) -> Array:
        some = lax.dynamic_slice_in_dim(entries if index is None else index, i * at_once, at_once)
        return lax.dynamic_update_slice_in_dim(out, mapped(column, some), i * at_once, 0)

    count = size if index is None else (index < n).sum(dtype=jnp.int32)
    return lax.fori_loop(0, -(-count // at_once), fill, jnp.zeros((size, size), like.dtype))


def factorise(matrix: Array, scale: Array, least: float, most: float, growth: float) -> Cholesky:
    """Raises the shift from `least` until the factorisation succeeds, or has failed at `most`."""
    matrix, eye = scale[:, None] * matrix * scale[None], jnp.eye(len(scale), dtype=scale.dtype)

    def attempt(state: Carry) -> Carry:
        shift = growth * state[1]
        return in_turn(lax.linalg.cholesky, matrix + shift * eye), shift

    def failed(state: Carry) -> Array:
        return jnp.isnan(state[0][-1, -1]) & (state[1] < most)

    start = jnp.full_like(matrix, jnp.nan), jnp.full((), least / growth, scale.dtype)
    return Cholesky(scale, *lax.while_loop(failed, attempt, start))


def inverse_factor(matrix: Array) -> Array:
    """W with W^H W = matrix^-1. It is NaN if the matrix is not positive definite."""
    if isinstance(matrix, np.ndarray):
        potrf, trtri = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (matrix,))
        root, failure = potrf(matrix, lower=True)
        return np.full_like(matrix, np.nan) if failure else trtri(root, lower=True)[0]
    root = in_turn(lax.linalg.cholesky, matrix, symmetrize_input=False)

    def invert() -> Array:
        identity = jnp.eye(len(root), dtype=root.dtype)
        return in_turn(lax.linalg.triangular_solve, root, identity, left_side=True, lower=True)

    return when(jnp.isfinite(root[-1, -1]), invert, root)
