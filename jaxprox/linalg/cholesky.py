"""Cholesky factors, of a matrix that is given or is known by its products."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import threadpoolctl
from jax import Array, lax

from jaxprox._arrays import (
    Carry,
    namespace,
    plus_diagonal,
    scalar,
)
from jaxprox._jax.batching import mapped
from jaxprox._jax.factorise import solve_factored
from jaxprox._jax.phases import when, while_loop
from jaxprox.linalg import blocks

_COLUMNS_AT_ONCE, _CHOSEN_AT_ONCE = 64, 16
"""An index is mostly short, and a batch is computed whole."""
_UNTHREADED, _WORTH_THREADS = 64, 2048
_LIMITING = threading.Lock()


class Cholesky(NamedTuple):
    """Calling it solves with the matrix. `factor` is NaN if that is not positive definite."""

    scale: Any
    factor: Array
    """That of the matrix times any `scale` on both sides, plus `shift` times the identity."""
    shift: Any

    def __call__(self, b: Array) -> Array:
        if self.scale is None:
            return solve_factored(self.factor, b)
        return self.scale * solve_factored(self.factor, self.scale * b)


def blank(size: int, like: Array) -> Cholesky:
    factor = namespace(like).broadcast_to(np.asarray(np.nan, like.dtype), (size, size))
    return Cholesky(None, factor, scalar(0, like.dtype))


def from_products(
    product: Callable[[Array], Array], like: Array, index: Array | None = None
) -> Array:
    """A symmetric matrix, or its rows and columns at `index`, which may end out of range."""
    n, size = len(like), len(like if index is None else index)
    if isinstance(like, np.ndarray):
        index = np.arange(n) if index is None else index
        return np.stack([product(np.eye(1, n, j, like.dtype)[0])[index] for j in index])
    at_once, entries = (
        min(size, _COLUMNS_AT_ONCE if index is None else _CHOSEN_AT_ONCE),
        jnp.arange(n, dtype=jnp.int32),
    )

    def column(j: Array) -> Array:
        out = product((entries == j).astype(like.dtype))
        return out if index is None else out.at[index].get(mode="fill", fill_value=0)

    def fill(i: Array, out: Array) -> Array:
        some = lax.dynamic_slice_in_dim(entries if index is None else index, i * at_once, at_once)
        return lax.dynamic_update_slice_in_dim(out, mapped(column, some), i * at_once, 0)

    count = size if index is None else (index < n).sum(dtype=jnp.int32)
    return lax.fori_loop(0, -(-count // at_once), fill, jnp.zeros((size, size), like.dtype))


def factorise(
    matrix: Array, scale: Array | None, least: float, most: float, growth: float
) -> Cholesky:
    """That of the scaled matrix, at its `least_shift`."""
    matrix = matrix if scale is None else scale[:, None] * matrix * scale[None]

    def shifted(shift: Array) -> Array:
        return _factor(plus_diagonal(matrix, shift))

    return Cholesky(scale, *least_shift(shifted, matrix, least, most, growth))


def least_shift(
    shifted: Callable[[Array], Array], like: Array, least: float, most: float, growth: float
) -> tuple[Array, Array]:
    """Raises the shift from `least` until the factor `shifted` succeeds, or has failed at `most`.

    A factor has the shape of `like`, and its last entry is NaN if it failed.
    """
    xp = namespace(like)

    def attempt(state: Carry) -> Carry:
        shift = growth * state[1]
        return shifted(shift), shift

    def failed(state: Carry) -> Array:
        return xp.isnan(state[0][-1, -1]) & (state[1] < most)

    start = (
        xp.broadcast_to(np.asarray(np.nan, like.dtype), like.shape),
        scalar(least / growth, like.dtype),
    )
    return while_loop(failed, attempt, start)


def inverse_factor(matrix: Array) -> Array:
    """W with W^H W = matrix^-1. It is NaN if the matrix is not positive definite."""
    xp, root = namespace(matrix), _factor(matrix)

    def invert() -> Array:
        if xp is np:
            return _lapack("trtri", root)[0]
        return blocks.inverse(root)

    return when(xp.isfinite(root[-1, -1]), invert, root)


def pivoted_inverse_factor(matrix: Array, least: float) -> tuple[np.ndarray, np.ndarray]:
    """W for as many rows of a real matrix as have pivots above the `least`, and those rows."""
    root, order, rank, _ = _lapack("pstrf", matrix.T, tol=least)
    root = np.tril(root[:rank, :rank])
    return _lapack("trtri", root)[0] if rank else root, order[:rank] - 1


def _factor(matrix: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        return blocks.cholesky(matrix)
    root, failure = _lapack("potrf", matrix.T.conj())  # The same matrix, in LAPACK's order.
    return np.full_like(matrix, np.nan) if failure else root


def _lapack(name: str, matrix: Array | np.ndarray, **options: Any) -> Any:
    """SciPy's threads would wait for the cores on which NumPy's are still spinning."""
    routine = scipy.linalg.get_lapack_funcs(name, dtype=matrix.dtype)
    if not _UNTHREADED < len(matrix) <= _WORTH_THREADS:
        return routine(matrix, lower=True, **options)
    with _LIMITING, _libraries().limit(limits=1):
        return routine(matrix, lower=True, **options)


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
