"""The preconditioner for H + L^T W L where both terms act as convolutions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._coordinates import Coordinates


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Fourier:
    """The transform of a flat unknown that is one array. With no `like`, it does nothing."""

    like: jax.ShapeDtypeStruct | None

    def impulse(self, v: Array) -> Array:
        """At the centre, far from any boundary."""
        if self.like is None:
            return jnp.zeros_like(v).at[0].set(1)
        spike = jnp.zeros(self.like.shape, self.like.dtype).at[self._centre].set(1)
        return Coordinates(self.like).flat(spike)

    def eigenvalues(self, response: Array) -> Array:
        if self.like is None:
            return response[0]
        c = Coordinates(self.like)
        kernel = jnp.roll(c.tree(response), [-i for i in self._centre], self._axes)
        return jnp.maximum(self.forward(c.flat(kernel)).real, 0)

    def filter(self, gains: Array, v: Array) -> Array:
        if self.like is None:
            return gains * v
        spectrum = self.forward(v)
        return self.inverse(spectrum * gains.astype(spectrum.dtype))

    def forward(self, v: Array) -> Array:
        c = Coordinates(self.like)
        return (jnp.fft.fftn if c.complex else jnp.fft.rfftn)(c.tree(v), axes=self._axes)

    def inverse(self, spectrum: Array) -> Array:
        assert self.like is not None
        c = Coordinates(self.like)
        return c.flat((jnp.fft.ifftn if c.complex else jnp.fft.irfftn)(spectrum, self.like.shape))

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
