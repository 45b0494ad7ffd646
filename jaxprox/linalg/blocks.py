"""Cholesky factors and their inverses under a trace, with no use of LAPACK's threads.

From these sizes up, OpenBLAS shares a call among threads that spin until all have had a core.
Beside other work that takes hundreds of times as long, and a compiled program cannot turn them off.
So on a CPU a matrix of moderate size goes to LAPACK in small blocks, and XLA does the rest.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import adjoint, matmul, plus_diagonal
from jaxprox._jax import platforms
from jaxprox._jax.factorise import in_turn

_THREADED_INVERSE, _THREADED_FACTOR, _WORTH_THREADS = 32, 128, 512
_BLOCK = 16


def cholesky(matrix: Array) -> Array:
    """The lower factor. Its last entry is NaN if the matrix is not positive definite."""
    return _chosen(_factor, _factor_by_blocks, matrix, _THREADED_FACTOR)


def inverse(lower: Array) -> Array:
    return _chosen(_inverse, _inverse_by_blocks, lower, _THREADED_INVERSE)


def _chosen(
    whole: Callable[[Array], Array], by_blocks: Callable[[Array], Array], matrix: Array, least: int
) -> Array:
    n, spare = len(matrix), -len(matrix) % _BLOCK
    if not least <= n <= _WORTH_THREADS:
        return whole(matrix)

    def on_cpu(matrix: Array) -> Array:
        return by_blocks(plus_diagonal(jnp.pad(matrix, (0, spare)), jnp.arange(n + spare) >= n))[
            :n, :n
        ]

    return platforms.either(matrix, cpu=on_cpu, default=whole)


def _factor(matrix: Array) -> Array:
    return in_turn(lax.linalg.cholesky, matrix, symmetrize_input=False)


def _inverse(lower: Array) -> Array:
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return in_turn(lax.linalg.triangular_solve, lower, identity, left_side=True, lower=True)


def _factor_by_blocks(matrix: Array) -> Array:
    def advance(i: Array, upper: Array) -> Array:
        rows = _block(matrix, i, 0) - matmul(adjoint(_block(upper, i, 1)), upper)
        rows = _solved(_factor(_block(rows, i, 1)), rows)
        below = (
            jnp.arange(len(matrix), dtype=i.dtype)[None]
            < i * _BLOCK + jnp.arange(_BLOCK, dtype=i.dtype)[:, None]
        )
        return lax.dynamic_update_slice_in_dim(upper, jnp.where(below, 0, rows), i * _BLOCK, 0)

    return adjoint(_over_blocks(advance, matrix))


def _inverse_by_blocks(lower: Array) -> Array:
    def advance(i: Array, out: Array) -> Array:
        rows = _block(lower, i, 0)
        rest = _block(jnp.eye(len(lower), dtype=lower.dtype), i, 0) - matmul(rows, out)
        return lax.dynamic_update_slice_in_dim(
            out, _solved(_block(rows, i, 1), rest), i * _BLOCK, 0
        )

    return _over_blocks(advance, lower)


def _over_blocks(advance: Callable[[Array, Array], Array], like: Array) -> Array:
    return lax.fori_loop(
        jnp.int32(0), jnp.int32(len(like) // _BLOCK), advance, jnp.zeros_like(like)
    )


def _block(a: Array, i: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(a, i * _BLOCK, _BLOCK, axis)


def _solved(lower: Array, rows: Array) -> Array:
    """A product with the inverse is not backward stable until it is refined once."""
    inverted = _inverse(lower)
    rough = matmul(inverted, rows)
    return rough + matmul(inverted, rows - matmul(lower, rough))
