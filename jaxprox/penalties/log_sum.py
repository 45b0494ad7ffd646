"""The log-sum penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import NONNEGATIVE, POSITIVE, ArrayLike
from jaxprox.penalties.builtin import Elementwise, field


class LogSum(Elementwise):
    """`strength * sum(log(1 + |x| / scale))`. Its prox jumps once `step * strength > scale^2`.

    Build it as `LogSum(strength, scale)`.

    Examples:
        >>> print(jp.LogSum(1.0, 1.0).prox([0.5, 3.25]).round(4))
        [0. 3.]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    scale: ArrayLike = field(POSITIVE)

    @property
    def weak_convexity(self) -> Array:
        return self._largest(lambda p: p.strength / p.scale / p.scale)

    def _value(self, m: Array) -> Array:
        return self.strength * jnp.log1p(m / self.scale)

    def _prox(self, m: Array, step: Array) -> Array:
        t, reach = step * self.strength, m + self.scale
        discriminant = 1 - 4 * (t / reach) / reach
        real = discriminant > 0
        root = m - 2 * (t / reach) / (1 + jnp.sqrt(jnp.where(real, discriminant, 1)))
        # A positive root is a local minimum. If zero is one too, their costs decide.
        downhill_from_zero = m >= t / self.scale
        cheaper = t / root * jnp.log1p(root / self.scale) + root / 2 < m
        return jnp.where(real & (root >= 0) & (downhill_from_zero | cheaper), root, 0)
