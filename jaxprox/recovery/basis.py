"""The QR factorisation of a support's columns. A ridge is one more row for each slot."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import adjoint, argmax, matmul, namespace, squared, taken, weighted
from jaxprox.linalg import qr
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.supports import EMPTY


class Basis(NamedTuple):
    """An empty slot has zeros in both factors."""

    q: Array
    inverse: Array
    """The inverse of R."""

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse of the support's Gram matrix."""
        return squared(self.inverse).sum(1)

    def regressed(self, block: Array) -> tuple[Array, Array]:
        """The coefficients of each column of `block` on the support, and what remains of it."""
        xp, m = namespace(block), len(block)
        inside = matmul(adjoint(self.q[:m]), block)
        if len(self.q) > m:
            block = xp.concatenate([block, xp.zeros_like(inside)])
        return matmul(self.inverse, inside), block - matmul(self.q, inside)

    def first_dependent(self, rounding: Array) -> Array:
        """Marks the first slot whose column is a sum of earlier ones, to within their rounding."""
        marks = ~(squared(weighted(rounding, self.inverse)).sum(0) <= 1)
        return marks & (namespace(marks).arange(len(marks), dtype=np.int32) == argmax(marks))


def factorised(columns: Columns, support: Array) -> Basis:
    xp, block, filled = namespace(support), columns.take(support), support != EMPTY
    ridge = 0 if columns.ridge is None else taken(columns.ridge, support) ** 0.5
    # An empty slot's own row keeps it apart from the others.
    diagonal = xp.diag(xp.where(filled, ridge, 1).astype(block.dtype))
    q, inverse = qr.orthonormalised(xp.concatenate([block, diagonal]))
    q = q[: len(block)] if columns.ridge is None else q
    return Basis(xp.where(filled[None], q, 0), xp.where(filled[None] & filled[:, None], inverse, 0))
