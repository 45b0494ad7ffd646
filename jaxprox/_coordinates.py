"""An unknown of any form, real or complex, as one real vector."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._inputs import PyTree, real_dtype
from jaxprox._linalg import tree_dtype


class Coordinates:
    """A complex entry becomes two neighbours, so the rows of an array stay together."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leaves = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves]
        self._widths = [1 + jnp.iscomplexobj(a) for a in leaves]
        self.sizes = [a.size * width for a, width in zip(leaves, self._widths, strict=True)]
        self._ends = list(itertools.accumulate(self.sizes, initial=0))
        self.complex = 2 in self._widths
        self.size, self.dtype = self._ends[-1], tree_dtype(like)

    def flat(self, x: PyTree) -> Array:
        """Takes real numbers for complex entries too, and repeats them for both parts."""

        def parts(a: Array, width: int) -> Array:
            if width == 2:
                a = jnp.stack([a.real, a.imag] if jnp.iscomplexobj(a) else [a, a], -1)
            return a.ravel().astype(self.dtype)

        return jnp.concatenate(list(map(parts, jax.tree.leaves(x), self._widths)))

    def tree(self, v: Array) -> PyTree:
        return self._split(v, lambda pair: lax.complex(pair[..., 0], pair[..., 1]))

    def real_tree(self, v: Array) -> PyTree:
        """One real number for each entry: for a complex one, the mean of its two."""
        return self._split(v, lambda pair: pair.mean(-1))

    def parts(self, v: Array) -> list[Array]:
        """The stretch of `v` that each array takes."""
        return jnp.split(v, self._ends[1:-1])

    def wrap(self, fn: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
        return lambda v: self.flat(fn(self.tree(v)))

    def _split(self, v: Array, join: Callable[[Array], Array]) -> PyTree:
        def leaf(like: jax.ShapeDtypeStruct, width: int, start: int, end: int) -> Array:
            part = v[start:end].astype(real_dtype(like.dtype))
            return join(part.reshape(*like.shape, 2)) if width == 2 else part.reshape(like.shape)

        leaves = map(leaf, self._leaves, self._widths, self._ends, self._ends[1:])
        return jax.tree.unflatten(self._structure, list(leaves))
