"""Penalties that weigh the sorted magnitudes (section 4.2 of the paper)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONDECREASING, NONINCREASING
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.builtin import Builtin, Coupled, convex_if, field, weigh
from jaxprox.shrinkage import ordered
from jaxprox.shrinkage.elementwise import scale_threshold
from jaxprox.shrinkage.sorting import sort


class _Weighted(Builtin):
    weights: ArrayLike

    def _cast(self, x: Array) -> Self:
        penalty = super()._cast(x)
        _inputs.same_length(penalty.weights, x.shape[-1])
        return penalty

    def _value(self, m: Array) -> Array:
        return weigh(self.weights, sort(m)[0]).sum(-1)

    def _with_factor(self, factor: Array) -> Self:
        return self._with(weights=scale_threshold(self.weights, factor))


class ROWL(_Weighted, Coupled):
    """`weights . sorted(|x|)`, largest magnitude first, with nondecreasing weights (inf allowed).

    The reversely ordered weighted l1 penalty. Its prox is `rowl`, and its relaxation is `erowl`.

    Build it as `ROWL(weights)`.

    Examples:
        >>> print(jp.relax(jp.ROWL([0.0, 2.0]), 1.0).prox([3.0, 3.0]))
        [2.5 2.5]
    """

    weights: ArrayLike = field(NONDECREASING)

    @property
    def weak_convexity(self) -> Array:
        return convex_if(self.weights[..., 0] == self.weights[..., -1])

    def _prox(self, m: Array, step: Array) -> Array:
        return ordered.rowl_magnitudes(m, scale_threshold(self.weights, step))

    def _envelope_value(self, m: Array) -> Array:
        return ordered.rowl_envelope(m, self.weights)

    def _relaxed_prox(self, m: Array, delta: Array) -> Array:
        return ordered.erowl_magnitudes(m, self.weights, delta)


class SLOPE(_Weighted):
    """`weights . sorted(|x|)`, largest magnitude first, with nonincreasing weights.

    The convex counterpart of `ROWL`, also called the OWL norm.

    Build it as `SLOPE(weights)`.

    Examples:
        >>> print(jp.SLOPE([2.0, 1.0]).prox([3.0, 3.0]))
        [1.5 1.5]
    """

    weights: ArrayLike = field(NONINCREASING)

    @property
    def weak_convexity(self) -> Array:
        return jnp.asarray(0.0)

    def _prox(self, m: Array, step: Array) -> Array:
        return ordered.slope_magnitudes(m, step * self.weights)

    def _known_envelope(self) -> Penalty:
        return self
