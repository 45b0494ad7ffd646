"""Estimates the diagonal of a Hessian that is known only by its products."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox.linalg.hessians import Hessian
from jaxprox.linalg.krylov import Map

_LARGEST_EXACT = 128
_SWEEPS, _PROBES = 8, 4
_SAMPLING_ERROR = 4.0


def estimate(hessian: Hessian, like: PyTree) -> PyTree:
    coordinates = Coordinates(like)
    product, ones = coordinates.wrap(hessian), jnp.ones(coordinates.size, coordinates.dtype)
    if coordinates.size > _LARGEST_EXACT:
        return coordinates.real_tree(_equilibrated(product, ones))

    def entry(j: Array) -> Array:
        return product(jnp.zeros_like(ones).at[j].set(1))[j]

    return coordinates.real_tree(jnp.abs(lax.map(entry, jnp.arange(coordinates.size))))


def _equilibrated(product: Map, ones: Array) -> Array:
    """Ruiz's iteration towards rows of unit length, with the lengths sampled by random probes."""

    def sweep(i: Array, scale: Array) -> Array:
        def add_probe(j: Array, length: Array) -> Array:
            probe = _arrays.noise(ones, _PROBES * i + j)
            return jnp.hypot(length, product(probe * root) * root / _PROBES**0.5)

        root = jax.lax.rsqrt(jnp.where(scale > 0, scale, 1))
        return scale * lax.fori_loop(0, _PROBES, add_probe, 0 * ones)

    scale = lax.fori_loop(0, _SWEEPS, sweep, ones)
    # Differences that sampling can explain would only spoil an operator that is well scaled.
    seen = scale > 0
    typical = jnp.exp(jnp.log(jnp.where(seen, scale, 1)).sum() / seen.sum(dtype=ones.dtype))
    return jnp.where(seen, jnp.clip(typical, scale / _SAMPLING_ERROR, scale * _SAMPLING_ERROR), 0)


def if_diagonal(matrix: Map, like: Array) -> tuple[Array, Array]:
    """The sums of the rows, and whether those are the only entries, up to rounding."""
    probe = _arrays.noise(like.ravel(), 0).reshape(like.shape)
    sums, image = lax.map(matrix, jnp.stack([jnp.ones_like(like), probe]))
    rounding = 8 * float(jnp.finfo(like.dtype).eps) * jnp.abs(image)
    return sums, (jnp.abs(image - sums * probe) <= rounding).all()
