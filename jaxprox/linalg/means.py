"""Weighted means and medians over the first axis. `shares` are weights that add up to 1."""

import jax
import numpy as np
from jax import Array, lax

from jaxprox._arrays import matmul, namespace, weighted
from jaxprox._inputs import real_dtype
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.phases import detached

_OUTLYING = 64


def or_ones(weights: Array | None, a: Array) -> Array:
    return namespace(a).ones(len(a), real_dtype(a.dtype)) if weights is None else weights


def shares_of(weights: Array) -> Array:
    total = weights.sum()  # The curvature of a logistic loss can underflow to zero.
    return weights / namespace(weights).where(total > 0, total, 1)


def mean(a: Array, shares: Array) -> Array:
    return matmul(shares.astype(a.dtype), a.reshape(len(a), -1)).reshape(a.shape[1:])


def median(a: Array, weights: Array) -> Array:
    """The least entry of a vector that has half of the weight at or below it. It has no slope."""
    xp, (a, weights) = namespace(a), detached((a, weights))
    order = xp.argsort(a)
    below = xp.cumsum(weights[order])
    return xp.where(2 * below >= below[-1], a[order], np.inf).min()


def without_outliers(a: Array, ignored: float = np.inf, reach: Array | float = 0.0) -> Array:
    """No entry far above the median size of those between zero and `ignored`.

    One that is within the share `reach` of the largest stays as it is.
    """
    xp, sizes = namespace(a), abs(a)
    if not a.size:
        return a
    counted = ((sizes > 0) & (sizes < ignored)).astype(sizes.dtype)
    most = _OUTLYING * median(sizes.ravel(), counted.ravel())
    most = xp.maximum(most, sizes.max() * xp.asarray(reach, sizes.dtype))
    return weighted(xp.where(sizes > most, most / xp.where(sizes > 0, sizes, 1), 1), a)


def centre(a: Array, shares: Array) -> Array:
    """A row near the mean, whose subtraction leaves a constant column exactly zero."""
    # Indexing would gather the rows of a sharded array.
    row = weighted(heaviest(shares), a).sum(0) if may_be_sharded(a) else a[shares.argmax()]
    return entry_or_mean(row, mean(a, shares))


def heaviest(shares: Array) -> Array:
    """Shares that pick one row that counts."""
    return jax.nn.one_hot(shares.argmax(), len(shares), dtype=shares.dtype)


def entry_or_mean(entries: Array, means: Array) -> Array:
    """An entry that is this near to its column's mean serves as well, and is exact."""
    out = namespace(means).where(abs(entries - means) <= abs(means) / 256, entries, means)
    return lax.stop_gradient(out) if isinstance(out, jax.Array) else out
