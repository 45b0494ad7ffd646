"""The minimax concave penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE, VANISHING
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Elementwise, field
from jaxprox.shrinkage.elementwise import firm_magnitudes


class MCP(Elementwise):
    """The sum of `strength * |x| - |x|^2 / (2 * gamma)`, constant beyond `gamma * strength`.

    This is the minimax concave penalty. It is `relax(L0(t**2 / 2), gamma - 1)` for gamma above 1,
    with `t = gamma * strength`.

    The convention is that of ncvreg and skglm. The prox is firm shrinkage while `step < gamma`,
    and hard shrinkage at `strength * sqrt(gamma * step)` from there on.

    Build it as `MCP(strength, gamma)`.

    Examples:
        >>> print(jp.MCP(1.0, 2.0).prox([1.5, 3.0]), jp.MCP(1.0, 2.0).prox([5.0, 3.0], step=8.0))
        [1. 3.] [5. 0.]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    gamma: ArrayLike = field(VANISHING)

    @property
    def weak_convexity(self) -> Array:
        return self._largest(lambda p: jnp.where(p.strength > 0, 1 / p.gamma, 0))

    def _value(self, m: Array) -> Array:
        knee = self.gamma * self.strength
        m = jnp.where(m < knee, m, knee)
        return m * (self.strength - m / (2 * self.gamma))

    def _prox(self, m: Array, step: Array) -> Array:
        convex, jump = step < self.gamma, jnp.sqrt(step * self.gamma)
        lower, upper = jnp.where(convex, step, jump), jnp.where(convex, self.gamma, jump)
        return firm_magnitudes(m, lower * self.strength, upper * self.strength)

    def _with_factor(self, factor: Array) -> "MCP":
        return self._with(strength=factor * self.strength, gamma=self.gamma / factor)

    def _known_envelope(self) -> Penalty:
        sharp = self.gamma < 1
        strength = self.strength * jnp.sqrt(jnp.where(sharp, self.gamma, 1))
        return MCP(strength, jnp.where(sharp, 1, self.gamma))
