"""The capped l1 penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import NONNEGATIVE, THRESHOLD, ArrayLike
from jaxprox.penalties.builtin import Elementwise, field
from jaxprox.shrinkage.elementwise import soft_magnitudes


class CappedL1(Elementwise):
    """`strength * sum(min(|x|, cap))`. Its prox jumps from soft shrinkage to the identity.

    Build it as `CappedL1(strength, cap)`.

    Examples:
        >>> print(jp.CappedL1(1.0, 2.0).prox([0.5, 2.0, 3.0]))
        [0. 1. 3.]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    cap: ArrayLike = field(THRESHOLD)
    _jumps = True

    @property
    def weak_convexity(self) -> Array:
        return self._largest(
            lambda p: jnp.where((p.strength > 0) & (p.cap > 0) & (p.cap < jnp.inf), jnp.inf, 0.0)
        )

    def _value(self, m: Array) -> Array:
        return self.strength * jnp.where(m < self.cap, m, self.cap)

    def _prox(self, m: Array, step: Array) -> Array:
        t = step * self.strength
        jump = jnp.where(t <= 2 * self.cap, self.cap + t / 2, jnp.sqrt(2 * t) * jnp.sqrt(self.cap))
        return jnp.where(m > jump, m, soft_magnitudes(m, t))
