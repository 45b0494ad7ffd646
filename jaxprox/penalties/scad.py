"""The smoothly clipped absolute deviation."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE, SLACK, Rule, from_below
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Elementwise, field
from jaxprox.shrinkage.elementwise import soft_magnitudes

_ABOVE_TWO = Rule(
    lambda v: (v > 2) & (v < float("inf")),
    "finite and above 2 (3.7 is usual)",
    mend=from_below(2, 2 + SLACK),
)


class SCAD(Elementwise):
    """Like `L1` up to `strength`, constant beyond `gamma * strength`, and quadratic in between.

    The convention is that of ncvreg and skglm, with `gamma > 2`. The prox is continuous while
    `step < gamma - 1`, and jumps from there on.

    Build it as `SCAD(strength, gamma)`.

    Examples:
        >>> print(jp.SCAD(1.0, 3.0).prox([1.5, 2.5, 4.0]))
        [0.5 2.  4. ]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    gamma: ArrayLike = field(_ABOVE_TWO)

    @property
    def weak_convexity(self) -> Array:
        return self._largest(lambda p: jnp.where(p.strength > 0, 1 / (p.gamma - 1), 0))

    def _value(self, m: Array) -> Array:
        knee = self.gamma * self.strength
        m = jnp.where(m < knee, m, knee)
        return self.strength * m - soft_magnitudes(m, self.strength) ** 2 / (2 * (self.gamma - 1))

    def _prox(self, m: Array, step: Array) -> Array:
        gamma, room = self.gamma, self.gamma - 1 - step
        jump = jnp.where(step < gamma + 1, (step + gamma + 1) / 2, jnp.sqrt(step * (gamma + 1)))
        kept = m > self.strength * jnp.where(room > 0, gamma, jump)
        steepening = jnp.where(room > 0, step / jnp.where(room > 0, room, 1), 0)
        ramp = steepening * soft_magnitudes(m, (1 + step) * self.strength)
        out = soft_magnitudes(m, step * self.strength) + ramp
        return jnp.where(kept | (self.strength == 0), m, out)

    def _with_factor(self, factor: Array) -> None:
        return None

    def _known_envelope(self) -> Penalty:
        return self
