"""Pytrees with a user's methods, which `jit` knows by what those compute. It works on every JAX.

The library calls such methods at too many shapes to trace them all beforehand. So a few traced
calls stand for them in the key of the cache.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax

from jaxprox._jax.digests import digest_of_values, without_addresses
from jaxprox._jax.tracing import Traced


@dataclasses.dataclass(frozen=True)
class _Layout:
    key: Hashable
    structure: Any = dataclasses.field(compare=False, repr=False)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["leaves"], meta_fields=["layout"])
@dataclasses.dataclass(frozen=True)
class Versioned:
    """The library's `jit` hands its function the `tree` in place of this."""

    layout: _Layout
    leaves: list[Any]

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.layout.structure, self.leaves)


def versioned(tree: Any, samples: Sequence[Traced]) -> Any:
    """`tree`, known to `jit` by some traced calls of its methods and the values that they read."""
    if not samples:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    values = digest_of_values(v for sample in samples for v in sample.values)
    key = _outline(structure), tuple(s.program for s in samples), values.text, values.objects
    return Versioned(_Layout(key, structure), leaves)


def _outline(structure: Any) -> Hashable:
    """A pytree's structure, but for the identity of the functions in it."""
    kind, static = structure.node_data() or (None, None)
    return kind, without_addresses(static), tuple(map(_outline, structure.children()))
