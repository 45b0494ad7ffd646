"""Soft, hard and firm shrinkage (section 4.1 of the paper)."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._jax.compiling import jit
from jaxprox._ranges import THRESHOLD, nearly_at_most
from jaxprox.shrinkage.polar import keep_phase


def soft(x: ArrayLike, threshold: ArrayLike) -> Array:
    """Soft shrinkage: moves every magnitude towards zero by `threshold`.

    The minimiser of `threshold * |p| + |p - x|^2 / 2`.

    Args:
        x: Real or complex entries. Each keeps its sign or phase.
        threshold: The paper's tau, zero or more. Broadcasts against `x`.

    Examples:
        >>> print(jp.soft([0.5, 3.0, -2.0], 1.0))
        [ 0.  2. -1.]
    """
    return _shrink(soft_magnitudes, x, threshold=threshold)


def hard(x: ArrayLike, threshold: ArrayLike) -> Array:
    """Hard shrinkage: zeroes the entries whose magnitude is at most `threshold`.

    A minimiser of `threshold^2 / 2 * [p != 0] + |p - x|^2 / 2`. It jumps at the threshold.

    Args:
        x: Real or complex entries.
        threshold: The paper's tau, zero or more. Broadcasts against `x`.

    Examples:
        >>> print(jp.hard([0.5, 1.0, -2.0], 1.0))
        [ 0.  0. -2.]
    """
    return _shrink(hard_magnitudes, x, threshold=threshold)


def firm(x: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Firm shrinkage: zero up to `lower`, the identity beyond `upper`, linear in between.

    `firm(x, t / (1 + delta), t)` is the continuous relaxation of `hard(x, t)`. Equal thresholds
    give `hard`, and an infinite `upper` gives `soft`.

    Args:
        x: Real or complex entries. Each keeps its sign or phase.
        lower: The paper's tau_1, zero or more. Broadcasts against `x`.
        upper: The paper's tau_2, at least `lower`. Broadcasts against `x`.

    Examples:
        >>> print(jp.firm([0.5, 1.5, -3.0], 1.0, 2.0))
        [ 0.  1. -3.]
    """
    out = _shrink(firm_magnitudes, x, lower=lower, upper=upper)
    _inputs.at_most(lower, upper, ("lower", "upper"), "swap them")
    return out


def _shrink(kernel: Callable[..., Array], x: ArrayLike, **thresholds: ArrayLike) -> Array:
    x = _inputs.as_array(x, "x")
    cast = {name: _inputs.parameter(t, name, THRESHOLD, x.dtype) for name, t in thresholds.items()}
    return _compiled(kernel, x, cast)


@jit("kernel")
def _compiled(kernel: Callable[..., Array], x: Array, thresholds: dict[str, Array]) -> Array:
    wide, *values = _inputs.align(x=_inputs.widen(x), **thresholds)
    named = dict(zip(thresholds, values, strict=True))
    return keep_phase(functools.partial(kernel, **named), wide).astype(x.dtype)


# The kernels below act on magnitudes. Their comparisons are arranged so that NaN comes out as NaN,
# and so that a zero threshold is the identity in its derivative too.


def soft_magnitudes(m: Array, threshold: Array) -> Array:
    return jnp.where(m < threshold, 0, m - threshold)


def hard_magnitudes(m: Array, threshold: Array) -> Array:
    zeroed = (m <= threshold) & (threshold > 0)
    return jnp.where(zeroed, 0, jnp.where(threshold >= 0, m, jnp.nan))


def firm_magnitudes(m: Array, lower: Array, upper: Array) -> Array:
    sloped = (lower < upper) & (upper < jnp.inf)
    steepening = jnp.where(sloped, lower, 0) / jnp.where(sloped, upper - lower, 1)
    ramp = soft_magnitudes(m, lower) * (1 + steepening)
    return jnp.where(nearly_at_most(lower, upper), jnp.where(m > upper, m, ramp), jnp.nan)


def scale_threshold(threshold: Array, factor: Array) -> Array:
    """`threshold * factor`, with no NaN in the derivative of an infinite threshold."""
    infinite = threshold == jnp.inf
    return jnp.where(infinite, jnp.inf, jnp.where(infinite, 0, threshold) * factor)


def share_of(delta: Array) -> Array:
    """delta / (1 + delta), in a form whose derivative keeps its digits at a large delta."""
    return jnp.where(delta > 1, 1 - 1 / (1 + delta), delta / (1 + delta))
