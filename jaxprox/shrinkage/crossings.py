"""Theorem 2 for an elementwise operator T that is known only by its values.

With z = (1 + delta) x, the relaxation is (z - u) / delta, where u solves z in u + delta T(u) once
T's jumps are filled in. Bisection on the bits of u ends at two adjacent floats, at any scale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._bits import from_ordered_bits, ordered_bits
from jaxprox._jax.autodiff import as_root, with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox.shrinkage.polar import Kernel


class Crossing(NamedTuple):
    """Adjacent floats around a root, and the operator's values there. All are constants."""

    left: Array
    right: Array
    low: Array
    high: Array


def fill_jumps(shrink: Kernel, x: Array, delta: Array, jump: Callable[[Crossing], Array]) -> Array:
    """The relaxation of `shrink`. The derivative of `jump(crossing)` is how a jump there moves."""
    z = x + delta * x
    z0, delta0 = lax.stop_gradient((z, delta))
    far = lax.stop_gradient(z0 - delta0 * shrink(z0))
    c = crossing(
        shrink, lambda u, t: (u - z0) + delta0 * t > 0, jnp.minimum(z0, far), jnp.maximum(z0, far)
    )
    # The clip gives exact zeros, and repairs the quotient's cancellation at small delta.
    value = jnp.clip((z0 - c.left) / delta0, c.low, c.high)
    value = jnp.where(jnp.isinf(z), lax.stop_gradient(shrink(x)), value)

    slope = slope_at(shrink, c.left)

    def residual(u: Array) -> Array:
        """In a form whose derivative keeps its digits at a large delta."""
        t = shrink(u)
        return (u - t) / (1 + delta) + t - x

    off_jump = shrink(as_root(residual, c.left, (1 + delta * slope) / (1 + delta)))
    on_jump = x + (x - with_derivative_of(c.left, jump(c))) / delta
    out = with_derivative_of(value, jnp.where(is_jump(c, slope), on_jump, off_jump))
    nondecreasing = (c.low <= c.high + _noise(c, slope)) | jnp.isinf(z)
    return _inputs.nan_unless(~jnp.isnan(z) & nondecreasing, out)


def slope_at(shrink: Kernel, u: Array) -> Array:
    return without_derivative(lambda: jax.jvp(shrink, (u,), (jnp.ones_like(u),))[1])


def is_jump(c: Crossing, slope: Array) -> Array:
    return c.high - c.low > _noise(c, slope)


def _noise(c: Crossing, slope: Array) -> Array:
    """The most that a continuous operator changes, by slope and rounding, across a crossing."""
    info = jnp.finfo(c.left.dtype)
    size = jnp.abs(c.high) + (1 + jnp.abs(slope)) * jnp.abs(c.left)
    return 64 * (float(info.eps) * size + float(info.tiny))


def crossing(
    shrink: Kernel, beyond: Callable[[Array, Array], Array], left: Array, right: Array
) -> Crossing:
    """Narrows [left, right] to where the monotone test `beyond(u, shrink(u))` turns true."""
    dtype, n_bits = left.dtype, 8 * left.dtype.itemsize
    most = float(jnp.finfo(dtype).max)

    number = functools.partial(from_ordered_bits, dtype=dtype)

    def probe(index: Array) -> tuple[Array, Array]:
        return index, lax.stop_gradient(shrink(number(index)))

    # The values travel with the ends. Evaluated again, compiled another way, the operator might
    # round differently and put both ends on one side of a jump.
    def halve(i: Array, probes: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        first, middle, last = probes
        past = beyond(number(middle[0]), middle[1]) & (i > 0)
        first, last = optax.tree.where(past, first, middle), optax.tree.where(past, middle, last)
        a, b = first[0], last[0]
        return first, probe((a & b) + ((a ^ b) >> 1)), last

    ends = (ordered_bits(jnp.clip(lax.stop_gradient(e), -most, most)) for e in (left, right))
    first, last = map(probe, ends)
    (a, low), _, (b, high) = lax.fori_loop(0, n_bits + 1, halve, (first, first, last))
    return Crossing(number(a), number(b), low, high)
