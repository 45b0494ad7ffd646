"""The set-valued proximity operator (Definition 1), of which `prox` is one selection."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE, VANISHING
from jaxprox.penalties.base import Penalty, require_penalty


def in_prox(
    penalty: Penalty,
    p: ArrayLike,
    x: ArrayLike,
    step: ArrayLike = 1.0,
    *,
    tol: ArrayLike | None = None,
) -> Array:
    """Whether `p` is one of the minimisers of `step * penalty(p) + |p - x|^2 / 2`.

    Args:
        penalty: Any penalty, in any dimension.
        p: The candidate. Leading axes broadcast against those of `x`.
        x: The point at which the prox is taken.
        step: The index of the prox, above zero.
        tol: How far the cost of `p` may exceed the minimum, relative to the size of its terms. The
            default, 32 roundings, accepts points within about `sqrt(tol)` of a smooth minimum.

    Examples:
        At its threshold, L0 has two minimisers, and its envelope has all that lies between.

        >>> p = [[0.0], [1.0], [2.0]]
        >>> print(jp.in_prox(jp.L0(2.0), p, [2.0]), jp.in_prox(jp.envelope(jp.L0(2.0)), p, [2.0]))
        [ True False  True] [ True  True  True]
    """
    require_penalty(penalty)
    p, x = _inputs.as_array(p, "p", penalty._axes), _inputs.as_array(x, "x", penalty._axes)
    dtype = _inputs.working_dtype(p.dtype, x.dtype)
    eps = max(float(jnp.finfo(a.dtype).eps) for a in (p, x))
    p, x = _inputs.broadcast(p=p.astype(dtype), x=x.astype(dtype))
    step = _inputs.parameter(step, "step", VANISHING.scalar(), dtype)
    tol = _inputs.parameter(32 * eps if tol is None else tol, "tol", NONNEGATIVE.scalar(), dtype)

    q = penalty.prox(x, step)
    cost, least = step * penalty.value(p), step * penalty.value(q)
    farther = penalty._total(jnp.real(jnp.conj(p - q) * ((p + q) / 2 - x)))
    size = penalty._total(jnp.abs(p - q) * (jnp.abs(p) + jnp.abs(q) + jnp.abs(x)))
    slack = tol * (jnp.abs(cost) + jnp.abs(least) + size)
    return jnp.isfinite(cost) & (cost - least + farther <= slack)


def prox_interval(penalty: Penalty, x: ArrayLike, step: ArrayLike = 1.0) -> tuple[Array, Array]:
    """The least and the greatest minimiser for each entry, for an elementwise penalty.

    They differ only at a jump. An entry within four roundings of a jump counts as on it.

    Args:
        penalty: An elementwise penalty, or its envelope or relaxation.
        x: Real entries.
        step: The index of the prox, above zero.

    Examples:
        >>> print(*jp.prox_interval(jp.L0(2.0), [1.0, 2.0, 3.0]))
        [0. 0. 3.] [0. 2. 3.]
    """
    require_penalty(penalty)
    x = _inputs.as_array(x, "x")
    if not penalty._elementwise or jnp.iscomplexobj(x):
        raise ValueError(
            f"penalty must be elementwise and x real, got {penalty!r} and {x.dtype}; "
            "use in_prox for the others."
        )
    wide = _inputs.widen(x)
    info = jnp.finfo(wide.dtype)
    # A power of two, so that the points on either side are evenly spaced floats.
    size = lax.stop_gradient(jnp.abs(wide))
    h = 4 * jnp.maximum(jnp.nextafter(size, jnp.inf) - size, info.tiny)
    here = penalty.prox(wide, step)

    def limit(h: Array) -> Array:
        near, far = penalty.prox(wide + h, step), penalty.prox(wide + 2 * h, step)
        noise = 4 * jnp.abs(far - near) + 16 * float(info.eps) * jnp.abs(here)
        jumps = jnp.abs(near - here) > noise + 4 * jnp.abs(jnp.broadcast_to(h, here.shape))
        return jnp.where(jumps, near + (near - far), here).astype(x.dtype)

    return limit(-h), limit(h)
