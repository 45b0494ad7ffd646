"""The preconditioner for H + L^T W L where both terms act as convolutions."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._coordinates import Coordinates


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fourier:
    """The transform of a flat unknown that is one array. With no `like`, it does nothing."""

    like: jax.ShapeDtypeStruct | None

    def impulse(self, v: Array) -> Array:
        """At the centre, far from any boundary."""
        shape = (len(v),) if self.like is None else self.like.shape
        centre = 0 if self.like is None else np.ravel_multi_index(self._centre, shape)
        place = centre * (len(v) // math.prod(shape))  # A complex entry has two.
        return (namespace(v).arange(len(v), dtype=np.int32) == int(place)).astype(v.dtype)

    def eigenvalues(self, response: Array) -> Array:
        xp = namespace(response)
        if self.like is None:
            return response[0]
        c = self._coordinates
        kernel = xp.roll(c.tree(response), [-i for i in self._centre], self._axes)
        return xp.maximum(self.forward(c.flat(kernel)).real, 0)

    def filter(self, gains: Array, v: Array) -> Array:
        if self.like is None:
            return gains * v
        spectrum = self.forward(v)
        return self.inverse(spectrum * gains.astype(spectrum.dtype))

    def forward(self, v: Array) -> Array:
        xp = namespace(v)
        c = self._coordinates
        return (xp.fft.fftn if c.complex else xp.fft.rfftn)(c.tree(v), axes=self._axes)

    def inverse(self, spectrum: Array) -> Array:
        xp = namespace(spectrum)
        assert self.like is not None
        c = self._coordinates
        return c.flat(
            (xp.fft.ifftn if c.complex else xp.fft.irfftn)(spectrum, self.like.shape, self._axes)
        )

    @functools.cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self.like)

    @property
    def _axes(self) -> tuple[int, ...]:
        assert self.like is not None
        return tuple(range(self.like.ndim))

    @property
    def _centre(self) -> tuple[int, ...]:
        assert self.like is not None
        return tuple(n // 2 for n in self.like.shape)


class Circulant(NamedTuple):
    scale: Array
    gains: Array
    fourier: Fourier

    def __call__(self, r: Array) -> Array:
        return self.scale * self.fourier.filter(self.gains, self.scale * r)
