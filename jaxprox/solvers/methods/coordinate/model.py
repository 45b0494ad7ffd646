"""What the kernel is given: the loss as a quadratic on a working set, and the penalty's terms.

All is in float64. A slot holds one entry, and those of a group are neighbours. A move's length is
"scaled" if each entry is weighed by the root of its curvature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._jax.loops import at, repeat
from jaxprox.solvers.methods.coordinate.terms import Term, Terms

EPS = float(np.finfo(float).eps)
NOISE = 16 * EPS
"""The rounding of a scaled gradient, relative to the scaled x and the residual."""


class Model(NamedTuple):
    count: Array  # type: ignore[assignment]
    gram: Array
    diagonal: Array
    """One over each slot's step. It is the same within a group, and no less than the curvature."""
    spans: Array | None
    """With groups: for each slot, the first of its group and the one after the last."""
    terms: Terms
    stage: Any = None
    stand_in: Any = None

    def term(self, j: Array) -> Term:
        return self.terms.term(self.stage, j, self.stand_in)

    def span(self, j: Array) -> tuple[Array, Array]:
        if self.spans is None:
            return j, j + 1
        return at(self.spans, np.int32(0), j), at(self.spans, np.int32(1), j)

    def over_block(self, j: Array, body: Callable[[Array, Any], Any], state: Any) -> Any:
        """A loop over the slots of j's block."""
        if self.spans is None:
            return body(j, state)
        start, end = self.span(j)
        return repeat(end, body, state, start)

    def block_sums(self, j: Array, terms: Callable[[Array], list[Array]], n: int) -> list[Array]:
        def add(i: Array, sums: list[Array]) -> list[Array]:
            return jax.tree.map(jnp.add, sums, terms(i))

        return self.over_block(j, add, [jnp.zeros(())] * n)

    def polar(self, j: Array, vector: Callable[[Array], Array]) -> tuple[Array, Array | float]:
        """The number of j's block, and the share of it that is j's entry."""
        if self.spans is None:
            return vector(j), 1.0
        norm = jnp.sqrt(self.block_sums(j, lambda i: [vector(i) ** 2], 1)[0])
        return norm, jnp.where(norm == 0, 0, vector(j) / norm)
