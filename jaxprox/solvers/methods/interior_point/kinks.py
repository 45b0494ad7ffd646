"""Writes the penalties that are piecewise linear as sums of max(low z, high z)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._inputs import PyTree
from jaxprox.penalties import trees
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.box import Box
from jaxprox.penalties.l1 import L1
from jaxprox.penalties.nonnegative import NonNegative
from jaxprox.penalties.scaled import Scaled


class Kink(NamedTuple):
    """Here z is an array of L(x) less `centre`. An infinite slope is a constraint."""

    centre: Array
    low: Array
    high: Array


def suit(penalties: PyTree) -> bool:
    layers = (layer for penalty in trees.listed(penalties) for layer in penalty._layers)
    return all(type(layer) in (L1, Box, NonNegative, Scaled) for layer in layers)


def listed(penalties: PyTree, z: PyTree) -> tuple[tuple[int, ...], list[Kink]]:
    """The array of z that each kink belongs to, and the kinks. A bad parameter gives NaN."""
    sources: list[int] = []
    found: list[Kink] = []

    def add(penalty: Penalty, part: Array, index: int) -> None:
        zeros = jnp.zeros_like(part)
        zeros = 0 * trees.prox(penalty, zeros, jnp.ones((), part.dtype))
        for kink in _of(penalty, zeros):
            sources.append(index)
            found.append(Kink(*(zeros + jnp.broadcast_to(a, part.shape) for a in kink)))

    indices = jax.tree.unflatten(jax.tree.structure(z), range(len(jax.tree.leaves(z))))
    trees.map_penalised(add, lambda *_: None, penalties, z, indices)
    return tuple(sources), found


def _of(penalty: Penalty, like: Array) -> list[Kink]:
    zero, inf = jnp.zeros((), like.dtype), jnp.full((), jnp.inf, like.dtype)
    if isinstance(penalty, L1):
        strength = penalty._cast(like).strength
        return [Kink(zero, -strength, strength)]
    if isinstance(penalty, Box):
        return [_bound(penalty.prox(-inf), -inf, zero), _bound(penalty.prox(inf), zero, inf)]
    assert isinstance(penalty, NonNegative | Scaled)
    inner = _of(penalty.penalty, like)
    if isinstance(penalty, Scaled):
        factor = penalty._factor(like)
        return [Kink(k.centre, *(_times(factor, slope) for slope in k[1:])) for k in inner]
    if isinstance(penalty._layers[-1], Box):
        return [*inner, Kink(zero, -inf, zero)]
    return [inner[0]._replace(low=-inf)]


def _bound(bound: Array, low: Array, high: Array) -> Kink:
    return Kink(*(jnp.where(jnp.isinf(bound), 0, a) for a in (bound, low, high)))


def _times(factor: Array, slope: Array) -> Array:
    hard = jnp.isinf(slope)
    return jnp.where(hard, slope, factor * jnp.where(hard, 0, slope))
