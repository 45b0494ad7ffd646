"""The log-sum penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._bits import largest_float
from jaxprox._inputs import ArrayLike
from jaxprox._jax.autodiff import as_root
from jaxprox._ranges import NONNEGATIVE, VANISHING
from jaxprox.penalties.builtin import field
from jaxprox.penalties.jumps import Jump, OneJump
from jaxprox.shrinkage.crossings import slope_at


class LogSum(OneJump):
    """`strength * sum(log(1 + |x| / scale))`. Its prox jumps once `step * strength > scale^2`.

    Build it as `LogSum(strength, scale)`.

    Examples:
        >>> print(jp.LogSum(1.0, 1.0).prox([0.5, 3.25]).round(4))
        [0. 3.]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    scale: ArrayLike = field(VANISHING)

    @property
    def weak_convexity(self) -> Array:
        return self._largest(lambda p: p.strength / p.scale / p.scale)

    def _value(self, m: Array) -> Array:
        return self.strength * jnp.log1p(m / self.scale)

    def _jump(self) -> Jump:
        """Zero and b cost the same at x = value(b) / b + b / 2. The jump is at the least such x."""
        t, scale = jnp.broadcast_arrays(self.strength, self.scale)
        jumps = t / scale > scale

        def falling(b: Array) -> Array:
            """-b times the slope of that x in b."""
            return t * (jnp.log1p(b / scale) / b - 1 / (b + scale)) - b / 2

        # Below the first bound the slope is rounding. Above the second, b / scale may overflow.
        least, most = float(jnp.finfo(t.dtype).eps) ** 0.5 * scale, 64 * jnp.sqrt(t)
        found = largest_float(lambda b: (b <= least) | ((b < most) & (falling(b) > 0)), t)
        b = jnp.where(jumps, found, scale)
        b = as_root(falling, b, jnp.minimum(slope_at(falling, b), -1e-3))
        return Jump(self._value(b) / b + b / 2, jnp.zeros_like(b), jnp.where(jumps, b, 0))

    def _prox(self, m: Array, step: Array) -> Array:
        t, shifted = step * self.strength, m + self.scale
        discriminant = 1 - 4 * (t / shifted) / shifted
        real = discriminant > 0
        root = m - 2 * (t / shifted) / (1 + jnp.sqrt(jnp.where(real, discriminant, 1)))
        # A positive root is a local minimum. If zero is one too, their costs decide.
        downhill_from_zero = m >= t / self.scale
        cheaper = t / root * jnp.log1p(root / self.scale) + root / 2 < m
        return jnp.where(real & (root >= 0) & (downhill_from_zero | cheaper), root, 0)
