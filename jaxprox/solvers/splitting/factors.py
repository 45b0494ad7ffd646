"""The factor of a Newton step's matrix: that of its band if it has one, or else a dense one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import largest_in_any_lane
from jaxprox.linalg import bands, cholesky
from jaxprox.linalg.cholesky import Cholesky
from jaxprox.linalg.krylov import Map
from jaxprox.solvers.splitting.metric import Metric

_FIRST_SHIFT, _MOST_SHIFT, _GROWTH = 4, 1e3, 16
"""The first is in roundings."""
_QUICK_FACTOR = 64


class Factor(NamedTuple):
    """Calling it solves with the matrix."""

    scale: Array
    is_dense: Array
    dense: Array
    band: Array

    def __call__(self, b: Array) -> Array:
        dense = Cholesky(None, self.dense, None).__call__
        return self.scale * lax.cond(
            self.is_dense, dense, lambda b: bands.solve(self.band, b), self.scale * b
        )


def of_matrix(matrix: Array, metric: Metric) -> Cholesky:
    """That of `matrix` plus as little as makes it positive definite."""
    scale = _scale(jnp.diagonal(matrix), metric)
    return cholesky.factorise(matrix, scale, _first_shift(scale), _MOST_SHIFT, _GROWTH)


def of_products(product: Map, matrix: Callable[[], Array], metric: Metric) -> Cholesky | Factor:
    """The same, where the `matrix` is built only if it is needed."""
    like = metric.diagonal
    if len(like) <= _QUICK_FACTOR:
        return of_matrix(matrix(), metric)
    band, is_banded = bands.from_products(product, like)
    # An accelerator would be slow to go along the band, entry by entry.
    is_dense = largest_in_any_lane(~is_banded) | lax.platform_dependent(
        cpu=lambda: False, default=lambda: True
    )

    def dense() -> Factor:
        scale, factor, _ = of_matrix(matrix(), metric)
        return Factor(scale, is_dense, factor, band)

    def banded() -> Factor:
        scale = _scale(band[:, 0], metric)

        def shifted(shift: Array) -> Array:
            return bands.cholesky(bands.scaled(band, scale).at[:, 0].add(shift))

        factor, _ = cholesky.least_shift(shifted, band, _first_shift(scale), _MOST_SHIFT, _GROWTH)
        return Factor(scale, is_dense, jnp.zeros(2 * like.shape, like.dtype), factor)

    return lax.cond(is_dense, dense, banded)._replace(is_dense=is_dense)


def _scale(diagonal: Array, metric: Metric) -> Array:
    return lax.rsqrt(jnp.maximum(jnp.abs(diagonal), metric.diagonal))


def _first_shift(like: Array) -> float:
    return _FIRST_SHIFT * float(jnp.finfo(like.dtype).eps)
