"""A transform whose row i reads only the entries from i on, and only a few of them."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax


class Banded(NamedTuple):
    """Its products go by differences of neighbours, which lose no digits on a smooth signal."""

    band: Array
    """As in `linalg/givens.py`."""
    offset: Array
    orders: Array
    """The same rows, as multiples of the differences of each order."""
    lengths: Array

    @classmethod
    def of(cls, times: Callable[[Array], Array], offset: Array, width: int) -> Self:
        """From products with combs, whose teeth are so far apart that a row meets only one."""
        size, index = width + 1, jnp.arange(offset.shape[1], dtype=jnp.int32)
        combs = index[None] % size == jnp.arange(size, dtype=jnp.int32)[:, None]
        images = lax.map(times, combs.astype(offset.dtype))
        teeth = (index[None] + jnp.arange(size, dtype=jnp.int32)[:, None]) % size
        band = jnp.take_along_axis(images, teeth[:, None], 0)
        orders = [sum(math.comb(d, k) * band[d] for d in range(size)) for k in range(size)]
        return cls(band, offset, jnp.stack(orders), jnp.abs(band).max(0))

    def transform(self, x: Array) -> Array:
        return self.times(x) + self.offset

    def times(self, x: Array) -> Array:
        out = self.orders[0] * x[None]
        for factors in self.orders[1:]:
            x = jnp.diff(jnp.pad(x, (0, 1), "edge"))
            out += factors * x[None]
        return out

    def adjoint(self, y: Array) -> Array:
        *lower, out = (self.orders * y[None]).sum(1)
        for terms in reversed(lower):
            out = terms - jnp.diff(jnp.pad(out[:-1], 1))
        return out
