"""Least squares on a subset of columns, in a form that prices and makes every single change.

Vectors are kept as they are, and never as a Gram matrix, whose rounding would hide the difference
between columns that are nearly parallel.
"""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    hosted,
    matmul,
    put,
    squared,
    taken,
)
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.recovery import included
from jaxprox.recovery.basis import Basis
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.prices import Prices, holding, stepwise
from jaxprox.recovery.supports import EMPTY

_FEWEST_SLOTS, _FEWEST_MEMBERS, _FEWEST_ROWS = 32, 32, 64
_COARSE_UP_TO = 2**15
"""The entries of a tableau whose moves are so quick that its padding may double each size."""


class Tableau(NamedTuple):
    """Some columns and y, each split into a sum of the support's columns and a remainder."""

    remainders: Array
    """One row for each column."""
    coefficients: Array
    """By slot and column."""
    residuals: Array
    """One row for each column of y."""
    x: Array
    """By slot and column of y."""
    duals: Array
    """The rows of the support's pseudo-inverse, conjugated."""
    slots: Array
    """The support, as positions in `members`."""
    members: Array
    """Which columns these are."""
    rounding: Array
    ridge: Array | None
    """With one, each vector ends with an entry for each slot."""
    include: Array | None
    """Marks the members that every subset holds."""
    n_included: Any
    """That of all such columns."""

    @property
    def size(self) -> Array:
        return included.size_of(self.slots, self.include, self.n_included)

    @property
    def support(self) -> Array:
        return taken(self.members, self.slots, EMPTY)

    @property
    def cost(self) -> Array:
        return squared(self.residuals).sum()

    def prices(self, nonnegative: bool) -> Prices:
        inherited = matmul(taken(self.rounding, self.slots) ** 2, squared(self.coefficients))
        prices = stepwise(
            squared(self.remainders).sum(1) + (0 if self.ridge is None else self.ridge),
            matmul(jnp.conj(self.remainders), self.residuals.T),
            self.coefficients,
            self.x,
            jnp.where(self.slots != EMPTY, squared(self.duals).sum(1), 0),
            put(self.rounding**2 + inherited, self.slots, np.inf),
            nonnegative,
        )
        if self.include is None:
            return prices
        held = included.among(self.slots, self.include)
        return holding(prices, self.slots != EMPTY, held, self.include)

    def moved(self, slot: Array, removes: Array, column: Array, adds: Array) -> Self:
        """Empties `slot` if it `removes`, and then puts `column` there if it `adds`.

        Each half is an update of rank one, by Greville's formulas.
        """
        dtype, (n_slots, length) = self.duals.dtype, self.duals.shape
        if self.include is not None:  # An included column is swapped into an empty slot.
            removes &= self.slots[slot] != EMPTY
        changed = (jnp.arange(n_slots, dtype=jnp.int32) == slot) & (removes | adds)

        def dual_of(a: Array, wanted: Array) -> Array:
            return a * jnp.where(wanted, 1 / squared(a).sum(), 0).astype(dtype)

        old = self.duals[slot]
        freed, share = dual_of(old, removes), self.coefficients[slot, column]
        overlaps = matmul(jnp.conj(self.duals), freed)
        new = self.remainders[column] + share * freed
        if self.ridge is not None:
            own_row = jnp.arange(length, dtype=jnp.int32) == length - n_slots + slot
            new += jnp.where(own_row, self.ridge[column] ** 0.5, 0).astype(dtype)
        dual = dual_of(new, adds)
        # A product reads the column. XLA would fuse an index into the update, and not vectorise it.
        picked = (jnp.arange(len(self.members), dtype=jnp.int32) == column).astype(dtype)
        mixture = matmul(self.coefficients, picked) - share * overlaps
        # The slot's own row comes out as the old row's removal, plus the new column.
        overlaps, mixture = jnp.where(changed, 1, overlaps), jnp.where(changed, -1, mixture)

        def updated(remainders: Array, coefficients: Array) -> tuple[Array, Array]:
            shares = matmul(changed.astype(dtype), coefficients)
            taken = matmul(remainders, jnp.conj(dual)) + shares * matmul(jnp.conj(dual), freed)
            return (
                remainders + shares[:, None] * freed[None] - taken[:, None] * new[None],
                coefficients - overlaps[:, None] * shares[None] - mixture[:, None] * taken[None],
            )

        duals = self.duals - jnp.conj(overlaps)[:, None] * old[None]
        return type(self)(
            *updated(self.remainders, self.coefficients),
            *updated(self.residuals, self.x),
            duals - jnp.conj(mixture)[:, None] * dual[None],
            jnp.where(changed, jnp.where(adds, column, EMPTY), self.slots),
            *self[6:],  # type: ignore[arg-type]
        )


def of(columns: Columns, members: Array, slots: Array, basis: Basis, y: Array) -> Tableau:
    """`basis` is that of the members in the slots."""
    x, residuals = basis.regressed(y)
    coefficients, remainders = basis.regressed(columns.take(members))
    return Tableau(
        remainders=remainders.T,
        coefficients=coefficients,
        residuals=residuals.T,
        x=x,
        duals=matmul(basis.inverse.conj(), basis.q.T),
        slots=slots,
        members=members,
        rounding=taken(columns.rounding, members, 1),
        ridge=None if columns.ridge is None else taken(columns.ridge, members),
        include=None if columns.include is None else included.among(members, columns.include),
        n_included=None if columns.include is None else included.count(columns.include),
    )


def shared(tableau: Tableau, m: int, size: int, n_slots: int) -> Tableau:
    """One of a few shapes, with empty slots, empty columns and rows of zeros. No price changes."""
    rounded = functools.partial(rounded_up, entries=m * size, most=_COARSE_UP_TO)
    rows, size = rounded(m, _FEWEST_ROWS), rounded(size, _FEWEST_MEMBERS)
    n_slots, width = rounded(n_slots, _FEWEST_SLOTS), rounded(tableau.x.shape[1], 1)

    def vectors(a: Array, count: int) -> Array:
        if tableau.ridge is None:
            return padded(a, count, rows)
        return hosted(np.hstack([padded(a[:, :m], count, rows), padded(a[:, m:], count, n_slots)]))

    return Tableau(
        remainders=vectors(tableau.remainders, size),
        coefficients=padded(tableau.coefficients, n_slots, size),
        residuals=vectors(tableau.residuals, width),
        x=padded(tableau.x, n_slots, width),
        duals=vectors(tableau.duals, n_slots),
        slots=padded(tableau.slots, n_slots, fill=EMPTY),
        members=padded(tableau.members, size, fill=EMPTY),
        rounding=padded(tableau.rounding, size, fill=1),
        ridge=None if tableau.ridge is None else padded(tableau.ridge, size),
        include=None if tableau.include is None else padded(tableau.include, size),
        n_included=tableau.n_included,
    )
