"""The lp quasi-norm."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._inputs import ArrayLike
from jaxprox._jax.surrogates import up_to_order
from jaxprox._ranges import FRACTION, NONNEGATIVE
from jaxprox.penalties.builtin import convex_if, field
from jaxprox.penalties.jumps import Jump, OneJump


class Lp(OneJump):
    """`strength * sum(|x|^p)`, for 0 < p < 1. Its prox jumps away from zero at every step.

    Build it as `Lp(strength, p)`.

    Examples:
        >>> print(jp.Lp(1.0, 0.5).prox([1.4, 4.25]).round(4))
        [0. 4.]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    p: ArrayLike = field(FRACTION)
    _jumps = True

    @property
    def weak_convexity(self) -> Array:
        return convex_if(self.strength == 0)

    def _value(self, m: Array) -> Array:
        return self.strength * jnp.where(m > 0, jnp.where(m > 0, m, 1) ** self.p, 0)

    def _jump(self) -> Jump:
        return self._jump_at(1.0)

    def _jump_at(self, step: Array | float) -> Jump:
        p, t = self.p, step * self.strength
        high = jnp.where(t > 0, (2 * jnp.where(t > 0, t, 1) * (1 - p)) ** (1 / (2 - p)), 0)
        return Jump(high * (2 - p) / (2 * (1 - p)), jnp.zeros_like(high), high)

    def _prox(self, m: Array, step: Array) -> Array:
        p, t = self.p, step * self.strength
        kept = (m > self._jump_at(step).place) | (t == 0)
        size = jnp.where(kept & (m > 0) & (m < jnp.inf), m, 1)
        c = jnp.where(kept & (m < jnp.inf), p * t / size ** (1 - p) / size, 0)

        def newton(ratio: Array, c: Array, p: Array) -> Array:
            """On ratio + c * ratio^(p - 1) = 1, which is convex with a slope of 1/2 or more."""
            term = c * ratio ** (p - 1)
            return ratio - (ratio + term - 1) / (1 - (1 - p) * term / ratio)

        fixed = lax.stop_gradient((c, p))
        ratio = lax.fori_loop(0, 4, lambda _, r: newton(r, *fixed), jnp.ones_like(m))
        # The last two steps give the last digits, and the first three derivatives.
        ratio = up_to_order(3, newton(newton(ratio, c, p), c, p), "The prox of Lp")
        return jnp.where(kept, m * ratio, 0)
