"""The envelope and relaxation of an elementwise penalty, by a root search on its prox."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._jax.autodiff import as_root, with_derivative_of
from jaxprox.shrinkage.crossings import Crossing, crossing, fill_jumps, is_jump, slope_at
from jaxprox.shrinkage.polar import Kernel, keep_phase


def relaxed_prox(terms: Kernel, prox: Kernel, x: Array, delta: Array) -> Array:
    def kernel(x: Array) -> Array:
        return fill_jumps(prox, x, delta, lambda c: _place(terms, prox, c))

    x = _at_full_shape(prox, x)
    return keep_phase(kernel, x) if jnp.iscomplexobj(x) else kernel(x)


def envelope_terms(terms: Kernel, prox: Kernel, x: Array) -> Array:
    """Where the prox jumps over x, the envelope is a concave arc. Elsewhere it is the penalty."""
    x = _at_full_shape(prox, jnp.abs(x) if jnp.iscomplexobj(x) else x)
    target, line = lax.stop_gradient(x), jnp.full_like(x, jnp.inf)
    c = crossing(prox, lambda u, t: jnp.where(jnp.isnan(t), u > 0, t > target), -line, line)
    skipped = is_jump(c, slope_at(prox, c.left)) & (c.low <= x) & (x < c.high)
    c = Crossing(*(jnp.where(skipped, a, 0) for a in c))

    place = _place(terms, prox, c)
    low = _sides(prox, c, place)[0]
    width = jnp.where(skipped & ((x != 0) | (c.low != 0)), x - low, 0)  # No slope at a kink at 0.
    base = jnp.where(
        skipped, _cost(terms, low), terms(jnp.where(skipped, c.high, x)).astype(x.dtype)
    )
    return _inputs.nan_unless(~jnp.isnan(x), base + width * (place - low - width / 2))


def _place(terms: Kernel, prox: Kernel, c: Crossing) -> Array:
    """The prox jumps where its two values cost the same."""

    def residual(u: Array) -> Array:
        low, high = _sides(prox, c, u)
        rise = jnp.where(c.high > c.low, _cost(terms, high) - _cost(terms, low), 0)
        return u - (low + high) / 2 - rise / jnp.where(c.high > c.low, high - low, 1)

    return as_root(residual, c.left, 1.0)


def _sides(prox: Kernel, c: Crossing, place: Array) -> tuple[Array, Array]:
    """The values on either side of a jump, with derivatives from a safe distance."""
    info = jnp.finfo(place.dtype)
    margin = 8 * float(info.eps) * jnp.abs(c.left) + 8 * float(info.tiny)
    low, high = prox(place - margin), prox(place + margin)
    return with_derivative_of(c.low, low), with_derivative_of(c.high, high)


def _cost(terms: Kernel, p: Array) -> Array:
    """`terms(p)`, with no derivative in p at zero, where that of a root would be infinite."""
    out = jnp.where(p == 0, terms(jnp.zeros_like(p)), terms(jnp.where(p == 0, 1, p)))
    return out.astype(p.dtype)


def _at_full_shape(prox: Kernel, x: Array) -> Array:
    return jnp.broadcast_to(x, jax.eval_shape(prox, jnp.real(x)).shape)
