"""An unknown of any form, real or complex, as one real vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxprox._arrays import namespace, tree_dtype
from jaxprox._inputs import PyTree, real_dtype


@dataclasses.dataclass(unsafe_hash=True)
class Coordinates:
    """A complex entry becomes two neighbours, so the rows of an array stay together."""

    _structure: Any
    _leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leaves = tuple((a.shape, a.dtype) for a in leaves)
        self._widths = [1 + (a.dtype.kind == "c") for a in leaves]
        self.sizes = [math.prod(a.shape) * w for a, w in zip(leaves, self._widths, strict=True)]
        self._ends = list(itertools.accumulate(self.sizes, initial=0))
        self.complex = 2 in self._widths
        self.is_an_array = jax.tree_util.treedef_is_leaf(self._structure)
        self.size, self.dtype = self._ends[-1], tree_dtype(like)
        self.eps = float(np.finfo(self.dtype).eps)

    @property
    def n_rows(self) -> int:
        """For an unknown that is one array."""
        return self._leaves[0][0][0]

    @property
    def like(self) -> PyTree:
        return jax.tree.unflatten(self._structure, [jax.ShapeDtypeStruct(*a) for a in self._leaves])

    def with_rows(self, count: int) -> "Coordinates":
        ((shape, dtype),) = self._leaves
        return Coordinates(np.empty((count, *shape[1:]), dtype))

    def flat(self, x: PyTree) -> Any:
        """Takes real numbers for complex entries too, and repeats them for both parts."""
        if isinstance(x, np.ndarray) and x.dtype == self.dtype and not self.complex:
            return x.ravel()
        xp = namespace(*(leaves := jax.tree.leaves(x)))

        def parts(a: Array, width: int) -> Array:
            if width == 2:
                a = xp.stack([a.real, a.imag] if a.dtype.kind == "c" else [a, a], -1)
            return xp.asarray(a.ravel(), self.dtype)

        flats = list(map(parts, leaves, self._widths))
        return flats[0] if len(flats) == 1 else xp.concatenate(flats)

    def tree(self, v: Array) -> PyTree:
        join = lax.complex if isinstance(v, Array) else lambda real, imag: real + 1j * imag
        return self._split(v, lambda pair: join(pair[..., 0], pair[..., 1]))

    def real_tree(self, v: Array) -> PyTree:
        """One real number for each entry: for a complex one, the mean of its two."""
        return self._split(v, lambda pair: pair.mean(-1))

    def parts(self, v: Array) -> list[Array]:
        """The stretch of `v` that each array takes."""
        return [v[..., start:end] for start, end in itertools.pairwise(self._ends)]

    def wrap(self, fn: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
        return lambda v: self.flat(fn(self.tree(v)))

    def _split(self, v: Array, join: Callable[[Array], Array]) -> PyTree:
        """On the host, `v` may have leading axes."""
        if isinstance(v, np.ndarray) and self.is_an_array and not self.complex:
            return v.reshape(v.shape[:-1] + self._leaves[0][0])

        def leaf(like: tuple[tuple[int, ...], np.dtype], width: int, part: Array) -> Array:
            part, shape = namespace(part).asarray(part, real_dtype(like[1])), v.shape[:-1] + like[0]
            return join(part.reshape(*shape, 2)) if width == 2 else part.reshape(shape)

        leaves = map(leaf, self._leaves, self._widths, self.parts(v))
        return jax.tree.unflatten(self._structure, list(leaves))
