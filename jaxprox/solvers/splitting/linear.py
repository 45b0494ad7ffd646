"""Preconditioned conjugate gradients for H + L^T W L, and its two preconditioners."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._coordinates import Coordinates
from jaxprox._jax.batching import mapped
from jaxprox._jax.factorise import in_turn, solve_factored
from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, unit_of
from jaxprox.solvers.krylov import Map

_COLUMNS_AT_ONCE = 64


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


class Cholesky(NamedTuple):
    scale: Array
    factor: Array

    def __call__(self, r: Array) -> Array:
        return self.scale * solve_factored(self.factor, self.scale * r)


def dense(matrix: Map, like: Array) -> Array:
    """A symmetric matrix from its products."""
    n = len(like)
    at_once = min(n, _COLUMNS_AT_ONCE)
    count = -(-n // at_once)
    units = jnp.eye(count * at_once, n, dtype=like.dtype).reshape(count, at_once, n)
    return lax.map(lambda some: mapped(matrix, some), units).reshape(-1, n)[:n]


def cholesky(matrix: Array, diagonal: Array) -> Cholesky:
    """That of `matrix` plus as little as makes it positive definite. `diagonal` is the loss's."""
    scale = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(matrix)), diagonal))
    matrix, eye = scale[:, None] * matrix * scale[None], jnp.eye(len(scale), dtype=scale.dtype)

    def attempt(state: Carry) -> Carry:
        return in_turn(lax.linalg.cholesky, matrix + state[1] * eye), 16 * state[1]

    def failed(state: Carry) -> Array:
        return jnp.isnan(state[0][-1, -1]) & (state[1] < 1e4)

    least = jnp.full((), 4 * float(jnp.finfo(scale.dtype).eps), scale.dtype)
    return Cholesky(scale, lax.while_loop(failed, attempt, (jnp.nan * eye, least))[0])


class Solved(NamedTuple):
    x: Array
    image: Array
    """The second result of `matrix`, at x."""
    solved: Array
    products: Array


def solve(
    matrix: Callable[[Array], tuple[Array, Array]],
    preconditioner: Circulant | Cholesky,
    b: Array,
    forcing: Array | float,
    limit: Array | int,
) -> Solved:
    """Lowers the residual by `forcing`. `matrix` returns its product, and one more to add up.

    Where it meets negative curvature, it takes one step downhill and stops.
    """
    unit = unit_of(preconditioner.scale * b)
    b = b / unit

    def advance(state: Carry) -> Carry:
        x, image, r, last, before, _, count = state
        smoothed = preconditioner(r)
        (slope,) = sums(r * smoothed)
        direction = smoothed + jnp.where(count > 0, slope / before, 0) * last
        product, other = matrix(direction)
        (curvature,) = sums(direction * product)
        alpha = jnp.where(curvature > 0, slope / curvature, jnp.where(count == 0, 1.0, 0.0))
        r = r - alpha * product
        left = jnp.where(curvature > 0, sums((preconditioner.scale * r) ** 2)[0], jnp.nan)
        return x + alpha * direction, image + alpha * other, r, direction, slope, left, count + 1

    (first,), zeros = sums((preconditioner.scale * b) ** 2), jnp.zeros_like(b)
    target, start = forcing**2 * first, (zeros, zeros, b, zeros, first, first, jnp.int32(0))
    x, image, *_, left, count = lax.while_loop(
        lambda state: (state[5] > target) & (state[6] < limit), advance, start
    )
    unit_or_nan = jnp.where(jnp.isfinite(first), unit, jnp.nan)
    return Solved(unit_or_nan * x, unit_or_nan * image, left <= target, count)
