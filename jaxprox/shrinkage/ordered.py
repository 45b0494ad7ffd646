"""ROWL and eROWL shrinkage (section 4.2 of the paper), in any dimension."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.compiling import jit
from jaxprox._jax.indexing import gather
from jaxprox._jax.rowwise import in_batches
from jaxprox._ranges import NONDECREASING, VANISHING
from jaxprox.shrinkage.elementwise import scale_threshold, share_of, soft_magnitudes
from jaxprox.shrinkage.polar import keep_phase
from jaxprox.shrinkage.pooling import pool
from jaxprox.shrinkage.sorting import ranks, sort


def rowl(x: ArrayLike, weights: ArrayLike, *, axis: int = -1) -> Array:
    """Reversely ordered weighted l1 shrinkage: soft-shrinks the i-th largest by the i-th weight.

    A minimiser of `weights . sorted(|p|) + |p - x|^2 / 2`, magnitudes sorted downwards. It jumps
    where two magnitudes cross. Of equal magnitudes, the earlier gets the smaller weight.

    Args:
        x: Real or complex vectors along `axis`. The other axes are a batch.
        weights: The paper's w: nonnegative and nondecreasing along its last axis, inf allowed.
            Leading axes broadcast against the batch.
        axis: The axis to sort along.

    Examples:
        >>> print(jp.rowl([1.0, -3.0, 2.0], [0.0, 0.5, 2.0]))
        [ 0.  -3.   1.5]
    """
    return _shrink(rowl_magnitudes, x, axis, weights)


def erowl(x: ArrayLike, weights: ArrayLike, delta: ArrayLike, *, axis: int = -1) -> Array:
    """Enhanced ROWL shrinkage: the continuous relaxation of `rowl`, the paper's R_delta.

    The prox of ROWL's 1-weakly-convex envelope divided by `1 + delta`, and so the
    `(1 + 1 / delta)`-Lipschitz gradient of a convex function. Magnitudes that are far apart shrink
    by `weights / (1 + delta)`, and close ones share their weights. Exact, in O(n log n).

    Args:
        x: Real or complex vectors along `axis`. The other axes are a batch.
        weights: As for `rowl`.
        delta: The relaxation parameter, above zero. Broadcasts against the batch.
        axis: The axis to sort along.

    Examples:
        >>> print(jp.erowl([[5.0, 2.0], [3.0, 3.0]], [0.0, 2.0], 1.0))
        [[5.  1. ]
         [2.5 2.5]]
    """
    return _shrink(erowl_magnitudes, x, axis, weights, delta)


def _shrink(
    kernel: Callable[..., Array], x: ArrayLike, axis: int, weights: ArrayLike, *delta: ArrayLike
) -> Array:
    x = _inputs.as_array(x, "x", min_ndim=1)
    axis = _inputs.integer(axis, "axis", -x.ndim, x.ndim - 1)
    weights = _inputs.parameter(weights, "weights", NONDECREASING, x.dtype)
    _inputs.same_length(weights, x.shape[axis])
    deltas = (_inputs.parameter(d, "delta", VANISHING, x.dtype) for d in delta)
    return _compiled(kernel, axis % x.ndim - x.ndim, x, weights, *deltas)


@jit("kernel", "axis")
def _compiled(
    kernel: Callable[..., Array], axis: int, x: Array, weights: Array, *delta: Array
) -> Array:
    named = {"x": jnp.moveaxis(_inputs.widen(x), axis, -1), "weights": weights}
    named |= {"delta": delta[0][..., None]} if delta else {}
    rows, weights, *deltas = _inputs.broadcast(**named)
    if rows.size:
        rows = keep_phase(lambda m: kernel(m, weights, *(d[..., :1] for d in deltas)), rows)
    return jnp.moveaxis(rows, -1, axis).astype(x.dtype)


def _spread_nan(out: Array, *inputs: Array) -> Array:
    """Makes a whole row NaN if that row of any input holds a NaN."""
    bad = (jnp.isnan(a).any(-1, keepdims=True) for a in inputs)
    return jnp.where(functools.reduce(jnp.logical_or, bad), jnp.nan, out)


def rowl_magnitudes(m: Array, weights: Array) -> Array:
    if m.shape[-1] == 2:
        return _on_pairs(
            lambda a, b, v, w: (soft_magnitudes(a, v), soft_magnitudes(b, w)), m, weights
        )
    return _spread_nan(soft_magnitudes(m, gather(weights, ranks(m))), m, weights)


def erowl_magnitudes(m: Array, weights: Array, delta: Array) -> Array:
    shifts = scale_threshold(weights, 1 / (1 + delta))
    if m.shape[-1] == 2:
        return _on_pairs(functools.partial(_erowl_pair, delta), m, shifts)
    return in_batches(_erowl_rows, m, shifts, delta)


def _erowl_rows(m: Array, shifts: Array, delta: Array) -> Array:
    a, rank = sort(m)
    beta = share_of(delta)
    pooled = pool(a, jnp.zeros_like(a), shifts, 1 / (1 + delta), beta, ordered=True)
    shared = pooled.shift / beta
    shared = with_derivative_of(jnp.clip(shared, 0, a), shared)
    out = jnp.where(pooled.alone, soft_magnitudes(a, shifts), shared)
    return _spread_nan(gather(out, rank), m, shifts + 0 * beta)


def slope_magnitudes(m: Array, weights: Array) -> Array:
    a, rank = sort(m)
    one, zero = jnp.ones((), m.dtype), jnp.zeros((), m.dtype)
    pooled = pool(a - weights, jnp.zeros_like(a), jnp.full_like(a, jnp.inf), one, zero)
    level = a - weights - jnp.where(pooled.alone, 0, pooled.shift)
    return _spread_nan(gather(jnp.where(level < 0, 0, level), rank), m, weights)


def rowl_envelope(m: Array, weights: Array) -> Array:
    """ROWL's envelope: the largest `m . u - |(u - weights)+|^2 / 2 - |m|^2 / 2` over sorted u."""
    a = sort(m)[0]
    one, zero = jnp.ones((), m.dtype), jnp.zeros((), m.dtype)
    pooled = pool(jnp.zeros_like(a), a, weights, zero, one)
    u, w = -pooled.shift, jnp.where(pooled.active, weights, 0)
    # Written so that nothing large cancels. An entry alone has u = a + w.
    terms = jnp.where(
        pooled.active,
        a * w - jnp.where(pooled.alone, 0, jnp.square(u - w - a) / 2),
        a * (u - a / 2),
    )
    forbidden = (weights == jnp.inf)[..., :1] & (a > 0)
    return _spread_nan(jnp.where(forbidden, jnp.inf, terms), m, weights).sum(-1)


def _on_pairs(rule: Callable[..., tuple[Array, Array]], m: Array, weights: Array) -> Array:
    """Applies `rule(larger, smaller, first weight, second weight)`, with no sort."""
    left, right = m[..., :1], m[..., 1:]
    swap = left < right
    a, b = jnp.where(swap, right, left), jnp.where(swap, left, right)
    p, q = rule(a, b, weights[..., :1], weights[..., 1:])
    out = jnp.concatenate([jnp.where(swap, q, p), jnp.where(swap, p, q)], -1)
    return jnp.where(jnp.isnan(p) | jnp.isnan(q), jnp.nan, out)


def _erowl_pair(delta: Array, a: Array, b: Array, v: Array, w: Array) -> tuple[Array, Array]:
    """The paper's closed form, for a >= b and weights v <= w already divided by 1 + delta."""
    p, q = soft_magnitudes(a, v), soft_magnitudes(b, w)
    half_gap = (a - b) / 2
    spread = half_gap + half_gap / delta
    # The mean of the two outputs, in the triangle C1 and in the slab C2.
    triangle = soft_magnitudes(b + half_gap, v) * (1 - 1 / (2 + delta))
    mean = jnp.maximum(triangle, b + half_gap - (v + w) / 2)
    pooled = (mean - spread > q) & (v < w)
    return jnp.where(pooled, mean + spread, p), jnp.where(pooled, mean - spread, q)
