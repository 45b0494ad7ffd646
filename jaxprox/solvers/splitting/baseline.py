"""Finds the level of x that the transform does not see, such as 300 K under differences.

The solvers work on x less that level, which would cost digits and loosen every relative test.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import noise, norm
from jaxprox.solvers.splitting.problem import Split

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

    def is_unseen(separate: Array) -> Array:
        v = level_of(probe, separate)
        return norm(problem.times(v)) <= 16 * problem.eps * norm(v) * gain

    gain = norm(problem.times(probe)) / norm(probe)
    separate = lax.map(is_unseen, jnp.eye(like.ndim, dtype=bool))
    own, hessian = level_of(x, separate), problem.hessian(x)
    curvature, typical = lax.map(hessian, jnp.stack([1 + 0 * x, probe]))
    curvature = level_of(curvature, separate)
    firm = curvature > _LEAST_CURVATURE * (typical * probe).mean()
    move = jnp.where(firm, -level_of(problem.gradient(x), separate) / curvature, 0)
    before, after = lax.map(lambda v: problem.expand(v).value, jnp.stack([x, x + move]))
    level = own + jnp.where(after < before, move, 0)
    unseen = is_unseen(separate)
    return jnp.where(unseen, level, 0), jnp.where(unseen, x - own, x)
