"""Cholesky factors of a symmetric matrix that is zero beyond a few diagonals.

Differences along a signal give such a matrix. Its factor takes time in proportion to its size.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry, noise
from jaxprox._jax.batching import mapped

WIDTH = 3
"""The diagonals on each side of the main one. Third differences need this many."""
_ROUNDINGS = 64


def from_products(
    product: Callable[[Array], Array], like: Array, width: int = WIDTH
) -> tuple[Array, Array]:
    """Entry (j, d) is the matrix's (j + d, j). The flag says whether it has no others."""
    index, probe = jnp.arange(len(like), dtype=jnp.int32), noise(like, 0)
    period = 2 * width + 1
    combs = index[None] % period == jnp.arange(period, dtype=jnp.int32)[:, None]
    images = mapped(product, jnp.concatenate([combs.astype(like.dtype), probe[None]]))
    rows = index[:, None] + jnp.arange(width + 1, dtype=jnp.int32)[None]
    band = images.at[index[:, None] % period, rows].get(mode="fill", fill_value=0)
    terms = [band[:, d] * _ahead(probe, d) for d in range(width + 1)]
    terms += [jnp.pad(band[:-d, d] * probe[:-d], (d, 0)) for d in range(1, width + 1)]
    rounding = _ROUNDINGS * float(jnp.finfo(like.dtype).eps) * sum(map(abs, terms))
    return band, (abs(images[-1] - sum(terms)) <= rounding).all()


def scaled(band: Array, scale: Array) -> Array:
    """The band of the matrix times `scale` on both sides."""
    return scale[:, None] * band * jnp.stack([_ahead(scale, d) for d in range(band.shape[1])], 1)


def cholesky(band: Array) -> Array:
    """The band of the lower factor. Its last row is NaN if the matrix is not positive definite."""
    width = band.shape[1] - 1

    def advance(earlier: Carry, entries: Array) -> tuple[Carry, Array]:
        """`earlier` holds the last columns of the factor, the latest first."""
        column = [
            entries[d] - sum(c[age] * c[age + d] for age, c in enumerate(earlier[: width - d], 1))
            for d in range(width + 1)
        ]
        scale = lax.rsqrt(jnp.where(column[0] > 0, column[0], jnp.nan))
        column = [scale * entry for entry in column]
        return [column, *earlier[:-1]], jnp.stack(column)

    return lax.scan(advance, [[jnp.zeros((), band.dtype)] * (width + 1)] * width, band)[1]


def solve(factor: Array, b: Array) -> Array:
    """Solves with the matrix whose `cholesky` this is."""

    def forward(owed: Carry, item: Carry) -> tuple[Carry, Array]:
        column, value = item
        x = (value - owed[0]) / column[0]
        return [rest + x * column[d] for d, rest in enumerate([*owed[1:], 0], 1)], x

    def backward(later: Carry, item: Carry) -> tuple[Carry, Array]:
        column, value = item
        x = (value - sum(column[d] * known for d, known in enumerate(later, 1))) / column[0]
        return [x, *later[:-1]], x

    zeros = [jnp.zeros((), b.dtype)] * (factor.shape[1] - 1)
    half = lax.scan(forward, zeros, (factor, b))[1]
    return lax.scan(backward, zeros, (factor, half), reverse=True)[1]


def _ahead(v: Array, distance: int) -> Array:
    return jnp.pad(v[distance:], (0, distance))
