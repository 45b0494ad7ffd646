"""Estimates the diagonal of a Hessian that is known only by its products."""

import jax
import numpy as np
from jax import Array

from jaxprox import _arrays
from jaxprox._arrays import namespace, rsqrt
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.phases import each, repeat
from jaxprox.linalg.hessians import Hessian
from jaxprox.linalg.krylov import Map

_LARGEST_EXACT = 128
_SWEEPS, _PROBES = 8, 4
_SAMPLING_ERROR = 4.0


def estimate(hessian: Hessian, like: PyTree) -> PyTree:
    xp = namespace(*jax.tree.leaves(like))
    coordinates = Coordinates(like)
    product, ones = coordinates.wrap(hessian), xp.ones(coordinates.size, coordinates.dtype)
    if coordinates.size > _LARGEST_EXACT:
        return coordinates.real_tree(_equilibrated(product, ones))

    index = xp.arange(coordinates.size, dtype=np.int32)

    def entry(j: Array) -> Array:
        return product((index == j).astype(ones.dtype))[j]

    return coordinates.real_tree(xp.abs(each(entry, index)))


def _equilibrated(product: Map, ones: Array) -> Array:
    """Ruiz's iteration towards rows of unit length, with the lengths sampled by random probes."""

    xp = namespace(ones)

    def sweep(i: Array, scale: Array) -> Array:
        def add_probe(j: Array, length: Array) -> Array:
            probe = _arrays.noise(ones, _PROBES * i + j)
            return xp.hypot(length, product(probe * root) * root / _PROBES**0.5)

        root = rsqrt(xp.where(scale > 0, scale, 1))
        return scale * repeat(_PROBES, add_probe, 0 * ones)

    scale = repeat(_SWEEPS, sweep, ones)
    # Differences that sampling can explain would only spoil an operator that is well scaled.
    seen = scale > 0
    typical = xp.exp(xp.log(xp.where(seen, scale, 1)).sum() / seen.sum(dtype=ones.dtype))
    return xp.where(seen, xp.clip(typical, scale / _SAMPLING_ERROR, scale * _SAMPLING_ERROR), 0)


def if_diagonal(matrix: Map, like: Array) -> tuple[Array, Array]:
    """The sums of the rows, and whether those are the only entries, up to rounding."""
    xp = namespace(like)
    probe = _arrays.noise(like.ravel(), 0).reshape(like.shape)
    sums, image = each(matrix, xp.stack([xp.ones_like(like), probe]))
    rounding = 8 * float(np.finfo(like.dtype).eps) * xp.abs(image)
    return sums, (xp.abs(image - sums * probe) <= rounding).all()
