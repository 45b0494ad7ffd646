"""The capped l1 penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._arrays import safe_sqrt
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE, THRESHOLD
from jaxprox.penalties.builtin import field
from jaxprox.penalties.jumps import Jump, OneJump
from jaxprox.shrinkage.elementwise import soft_magnitudes


class CappedL1(OneJump):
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

    def _jump(self) -> Jump:
        place = _place(self.strength, jnp.where(self.cap < jnp.inf, self.cap, 0))
        return Jump(place, soft_magnitudes(place, self.strength), place)

    def _prox(self, m: Array, step: Array) -> Array:
        t = step * self.strength
        return jnp.where(m > _place(t, self.cap), m, soft_magnitudes(m, t))


def _place(threshold: Array, cap: Array) -> Array:
    """Where the prox jumps."""
    from_zero = safe_sqrt(2 * threshold) * safe_sqrt(cap)
    return jnp.where(threshold <= 2 * cap, cap + threshold / 2, from_zero)
