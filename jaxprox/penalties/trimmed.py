"""Penalties that leave the k largest magnitudes free. They need no sort."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import weighted
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import COUNT, THRESHOLD
from jaxprox.penalties.base import Stage
from jaxprox.penalties.builtin import Coupled, convex_if, field, weigh
from jaxprox.shrinkage import trimmed
from jaxprox.shrinkage.elementwise import scale_threshold


class _TwoLevel(Coupled):
    k: ArrayLike

    @property
    def _strength(self) -> Array:
        return jnp.full_like(self.k, jnp.inf)

    def _cast(self, x: Array) -> Self:
        penalty = super()._cast(x)
        remedy = "lower k, or use Flat(penalty) to count over the whole array"
        k = penalty.k if _inputs.is_traced(self.k) else self.k
        fits = _inputs.at_most(k, x.shape[-1], ("k", "the length of x's last axis"), remedy)
        return penalty._with(k=_inputs.nan_unless(fits, penalty.k))

    def _value(self, m: Array) -> Array:
        return weigh(self._strength, jnp.where(trimmed.largest(m, self.k), 0, m).sum(-1))

    def _prox(self, m: Array, step: Array) -> Array:
        return trimmed.trimmed_magnitudes(m, self.k, scale_threshold(self._strength, step))

    def _envelope_value(self, m: Array) -> Array:
        return trimmed.trimmed_envelope(m, self.k, self._strength)

    def _relaxed_prox(self, m: Array, delta: Array) -> Array:
        return trimmed.relaxed_trimmed_magnitudes(m, self.k, self._strength, delta)


class TrimmedL1(_TwoLevel):
    """`strength` times the sum of all but the `k` largest magnitudes.

    It is `ROWL` with k zeros and then `strength` as weights. Like every number in a penalty, `k`
    is a leaf, stored as a float, so `vmap` can sweep it.

    Build it as `TrimmedL1(k, strength)`.

    Examples:
        >>> print(jp.TrimmedL1(1, 1.0).prox([3.0, -2.0, 0.5]))
        [ 3. -1.  0.]
    """

    k: ArrayLike = field(COUNT)
    strength: ArrayLike = field(THRESHOLD.scalar())

    @property
    def weak_convexity(self) -> Array:
        return convex_if((self.k == 0) | (self.strength == 0))

    @property
    def _strength(self) -> Array:
        return self.strength

    def _with_factor(self, factor: Array) -> Self:
        return self._with(strength=scale_threshold(self.strength, factor))


class TopK(_TwoLevel):
    """The constraint of at most `k` nonzeros: 0 where it holds, and inf elsewhere.

    Its prox keeps the k largest magnitudes. Its relaxation is firm shrinkage with thresholds
    that the data set, and may leave more than k nonzeros.

    Build it as `TopK(k)`.

    Examples:
        >>> print(jp.TopK(1).prox([2.0, 2.0, 2.0]), jp.relax(jp.TopK(1), 1.0).prox([2.0, 2.0, 2.0]))
        [2. 0. 0.] [1. 1. 1.]
    """

    k: ArrayLike = field(COUNT)

    @property
    def weak_convexity(self) -> Array:
        return convex_if(self.k == 0)

    def _with_factor(self, factor: Array) -> Self:
        return self

    # The constraint is the same in any units, so each entry can have a step of its own.

    def _shared_steps(self, steps: Array) -> Array:
        return steps if self._closed_forms_hold(steps) else super()._shared_steps(steps)

    def _scaled_prox(self, x: Array, steps: Array) -> Array:
        if not self._closed_forms_hold(steps):
            return super()._scaled_prox(x, steps)
        kept = self.prox(weighted(steps**-0.5, x))
        return jnp.where(jnp.abs(kept) > 0, x, 0 * kept)  # A kept zero must not get its slope.

    def _first_stage(self, steps: Array) -> Stage:
        root = steps**0.5
        return lambda x, _, delta: weighted(root, self._relaxed(weighted(1 / root, x), delta))
