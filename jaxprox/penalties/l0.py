"""The count of nonzeros (section 4.1 of the paper)."""

import jax.numpy as jnp
from jax import Array

from jaxprox._arrays import safe_sqrt
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Elementwise, convex_if, field
from jaxprox.penalties.mcp import MCP
from jaxprox.shrinkage.elementwise import hard_magnitudes


class L0(Elementwise):
    """`strength` times the number of nonzeros.

    Its prox is hard shrinkage at `sqrt(2 * step * strength)`. Its envelope is
    `MCP(sqrt(2 * strength), 1)`, and its relaxation is firm shrinkage.

    Build it as `L0(strength)`.

    Examples:
        >>> print(jp.L0(2.0).prox([1.9, 2.1]))
        [0.  2.1]
    """

    strength: ArrayLike = field(NONNEGATIVE)
    _jumps = True

    @property
    def weak_convexity(self) -> Array:
        return convex_if(self.strength == 0)

    def _value(self, m: Array) -> Array:
        return jnp.where(m > 0, self.strength, 0)

    def _prox(self, m: Array, step: Array) -> Array:
        return hard_magnitudes(m, safe_sqrt(2 * step * self.strength))

    def _known_envelope(self) -> Penalty:
        return MCP(safe_sqrt(2 * self.strength), 1.0)
