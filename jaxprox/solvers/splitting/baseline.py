"""Finds the level of x that the transform does not see, such as 300 K under differences.

The solvers work on x less that level, which would cost digits and loosen every relative test.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import noise, peak
from jaxprox.solvers.splitting.problem import Split

_ROUNDINGS = 16
_LEAST_CURVATURE = 1 / 64
"""Relative to the mean. A level that the loss hardly sees could be far larger than x."""


def split_off(problem: Split) -> tuple[Array, Array]:
    """The best level for the loss, and the start less its own level. Channels may differ in it."""
    c, like = problem.coordinates, problem.like
    x = c.flat(like)
    if not getattr(like, "ndim", 0):
        return 0 * x, x
    probe = noise(x, 0)

    def level_of(v: Array, separate: Array) -> Array:
        a = c.tree(v)
        for axis in range(a.ndim):
            a = jnp.where(separate[axis], a, a.mean(axis, keepdims=True))
        return c.flat(a)

    def response(v: Array) -> Array:
        return peak(problem.times(v)) / peak(v)

    axes = jnp.eye(like.ndim + 1, like.ndim, dtype=bool).at[-1].set(True)
    responses = lax.map(lambda separate: response(level_of(probe, separate)), axes)
    rounding = _ROUNDINGS * problem.eps * responses[-1]
    separate = responses[:-1] <= rounding
    ones, typical = lax.map(problem.hessian(x), jnp.stack([1 + 0 * x, probe]))
    vectors = jnp.stack([x, ones, problem.gradient(x), probe])
    own, curvature, slope, sample = jax.vmap(level_of, (0, None))(vectors, separate)
    firm = curvature > _LEAST_CURVATURE * (typical * probe).mean()
    move = jnp.where(firm, -slope / curvature, 0)
    before, after = lax.map(lambda v: problem.expand(v).value, jnp.stack([x, x + move]))
    level, unseen = own + jnp.where(after < before, move, 0), response(sample) <= rounding
    return jnp.where(unseen, level, 0), jnp.where(unseen, x - own, x)
