"""A bound on the Euclidean norm."""

import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import ArrayLike
from jaxprox._ranges import THRESHOLD
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Builtin, field
from jaxprox.shrinkage.groups import ROWS


class Ball(Builtin):
    """The constraint `|x| <= radius` on the Euclidean norm along the last axis. Its prox rescales.

    A radius of zero is the equality x = 0. `Shifted(Ball(noise), y)` bounds a misfit. In `value`,
    a norm that passes the radius only by rounding counts as inside.

    Build it as `Ball(radius)`, with one number that is zero or more.

    Examples:
        >>> print(jp.Ball(2.5).prox([[3.0, 4.0], [1.0, 0.0]]))
        [[1.5 2. ]
         [1.  0. ]]
    """

    radius: ArrayLike = field(THRESHOLD.scalar())
    _curved = True

    @property
    def weak_convexity(self) -> Array:
        return jnp.asarray(0.0)

    def _value(self, m: Array) -> Array:
        rounding = (4 + m.shape[-1] ** 0.5 / 4) * float(jnp.finfo(m.dtype).eps)
        return jnp.where(_norm(m)[..., 0] * (1 - rounding) <= self.radius, 0, jnp.inf)

    def _prox(self, m: Array, step: Array) -> Array:
        norm = _norm(m)
        outside = (norm > self.radius) | (self.radius == 0)
        radius = jnp.where(outside, self.radius, 0)
        return jnp.where(outside, m / jnp.where(norm > 0, norm, 1) * radius, m)

    def _with_factor(self, factor: Array) -> "Ball":
        return self

    def _known_envelope(self) -> Penalty:
        return self

    def _closed_forms_hold(self, x: Array) -> bool:
        return not self._is_rewritten


def _norm(m: Array) -> Array:
    return ROWS.norms(m)[..., None]
