"""The envelope and relaxation of an elementwise penalty whose prox has one known jump."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.penalties.builtin import Elementwise


class Jump(NamedTuple):
    """At step 1 and the magnitude `place`, the prox goes from `low` to `high`."""

    place: Array
    low: Array
    high: Array
    """It is no more than `low` if there is no jump. Only comparisons read it."""


class OneJump(Elementwise):
    @abc.abstractmethod
    def _jump(self) -> Jump:
        """It depends on the parameters alone, and is finite with its derivative."""

    def _relaxed(self, x: Array, delta: Array) -> Array:
        return self._shrink(OneJump._ramp_or_prox, x, delta)

    def _envelope(self, x: Array) -> Array:
        return jnp.atleast_1d(self._evaluate(OneJump._arc_or_value, x)).sum(-1)

    def _ramp_or_prox(self, m: Array, delta: Array) -> Array:
        jump = self._jump()
        # The ramp ((1 + delta) m - place) / delta, in a form that keeps its digits.
        scaled = delta * m + (m - jump.place)
        on_it = (delta * jump.low < scaled) & (scaled < delta * jump.high)
        size = jnp.where(on_it, m, jump.place)
        return jnp.where(on_it, size + (size - jump.place) / delta, self._prox(m, 1 / (1 + delta)))

    def _arc_or_value(self, m: Array) -> Array:
        place, low, high = self._jump()
        on_it = (low < m) & (m < high)
        size = jnp.where(on_it, m, low)
        arc = self._value(low) + (size - low) * (place - (size + low) / 2)
        return jnp.where(on_it, arc, self._value(m))
