"""The envelope and relaxation of an elementwise penalty, by a root search on its prox."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox.shrinkage.conversion import Crossing, crossing, fill_jumps, is_jump
from jaxprox.shrinkage.polar import Kernel, keep_phase


def relaxed_prox(terms: Kernel, prox: Kernel, x: Array, delta: Array) -> Array:
    def jump(c: Crossing) -> Array:
        # The prox jumps where its two values cost the same.
        width = jnp.where(c.high > c.low, c.high - c.low, 1)
        return (terms(c.high) - terms(c.low)).astype(width.dtype) / width

    def kernel(x: Array) -> Array:
        return fill_jumps(prox, x, delta, jump)

    x = _at_full_shape(prox, x)
    return keep_phase(kernel, x) if jnp.iscomplexobj(x) else kernel(x)


def envelope_terms(terms: Kernel, prox: Kernel, x: Array) -> Array:
    """Where the prox jumps over x, the envelope is a concave arc. Elsewhere it is the penalty."""
    x = _at_full_shape(prox, jnp.abs(x) if jnp.iscomplexobj(x) else x)
    target, line = jax.lax.stop_gradient(x), jnp.full_like(x, jnp.inf)
    c = crossing(prox, lambda u, t: jnp.where(jnp.isnan(t), u > 0, t > target), -line, line)
    slope = jax.jvp(prox, (c.left,), (jnp.ones_like(x),))[1]
    skipped = is_jump(c, slope) & (c.low <= x) & (x < c.high)

    low, high = jnp.where(skipped, c.low, x), jnp.where(skipped, c.high, x)
    share = (x - low) / jnp.where(skipped, high - low, 1)
    at_low = terms(low).astype(x.dtype)
    rise = jnp.where(skipped, terms(high).astype(x.dtype) - at_low, 0)
    arc = jnp.where(skipped, share * rise + (x - low) * (high - x) / 2, 0)
    return _inputs.nan_unless(~jnp.isnan(x), at_low + arc)


def _at_full_shape(prox: Kernel, x: Array) -> Array:
    return jnp.broadcast_to(x, jax.eval_shape(prox, jnp.real(x)).shape)
