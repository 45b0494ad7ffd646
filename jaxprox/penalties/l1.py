"""The l1 norm."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Elementwise, field
from jaxprox.shrinkage.elementwise import soft_magnitudes


class L1(Elementwise):
    """`strength * sum(|x|)`, the lasso's penalty. Its prox is soft shrinkage.

    Build it as `L1(strength)`. The strength may have a number for each entry. As for the other
    entrywise penalties, inf among those holds its entry at zero.

    Examples:
        >>> print(jp.L1(0.5).prox([0.5, -3.0], step=2.0))
        [ 0. -2.]
    """

    strength: ArrayLike = field(NONNEGATIVE)

    @property
    def weak_convexity(self) -> Array:
        return jnp.asarray(0.0)

    def _value(self, m: Array) -> Array:
        return self.strength * m

    def _prox(self, m: Array, step: Array) -> Array:
        return soft_magnitudes(m, step * self.strength)

    def _known_envelope(self) -> Penalty:
        return self
