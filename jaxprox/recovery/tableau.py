"""Least squares on a subset of columns, in a form that prices and makes every single change.

Vectors are kept as they are, and never as a Gram matrix, whose rounding would hide the difference
between columns that are nearly parallel.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxprox._arrays import adjoint, matmul, namespace, put, squared, taken, top
from jaxprox._jax.phases import Array
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.recovery.basis import Basis
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.supports import EMPTY

_LEAST_WORKING_SET = 128
_FEWEST_SLOTS, _FEWEST_MEMBERS, _FEWEST_ROWS = 32, 32, 64
_COARSE_UP_TO = 2**15
"""The entries of a tableau whose moves are so quick that its padding may double each size."""


class Prices(NamedTuple):
    """The change in the squared residual from each move. A move that is not allowed has inf."""

    add: Array
    remove: Array
    swap: Array
    """By slot and column."""


def _prices(
    outside: Array,
    correlations: Array,
    coefficients: Array,
    x: Array,
    variances: Array,
    floors: Array,
    nonnegative: bool,
) -> Prices:
    """The standard updates of stepwise regression.

    Args:
        outside: The squared distance of each column from the support's span.
        correlations: Each column's inner product with each residual.
        coefficients: Those of each column on the support, by slot and column.
        x: Those of y, by slot and residual.
        variances: The diagonal of the support's inverse Gram matrix, with zero for an empty slot.
        floors: The value of `outside` that is mere rounding.
        nonnegative: Whether the new column's coefficient must be positive.
    """
    xp, filled = namespace(x), variances > 0
    h, d = xp.where(filled, variances, 1)[:, None], outside[None]
    sizes, gains = squared(x).sum(1, keepdims=True), squared(correlations).sum(1)[None]
    cross = x.conj() * correlations.T if x.shape[1] == 1 else matmul(x.conj(), correlations.T)
    volume = h * d + squared(coefficients)
    swap = (sizes * d - gains * h - 2 * (coefficients * cross).real) / volume
    can_add, can_swap = outside > floors, filled[:, None] & (volume > h * floors[None])
    if nonnegative:
        slopes = correlations.sum(1)
        can_add &= slopes > 0
        can_swap &= slopes[None] * h + coefficients * x.sum(1, keepdims=True) > 0
    return Prices(
        add=xp.where(can_add, -gains[0] / outside, np.inf),
        remove=xp.where(filled, (sizes / h)[:, 0], np.inf),
        swap=xp.where(can_swap, swap, np.inf),
    )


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

    @property
    def support(self) -> Array:
        return taken(self.members, self.slots, EMPTY)

    @property
    def cost(self) -> Array:
        return squared(self.residuals).sum()

    def prices(self, nonnegative: bool) -> Prices:
        inherited = matmul(taken(self.rounding, self.slots) ** 2, squared(self.coefficients))
        return _prices(
            squared(self.remainders).sum(1) + (0 if self.ridge is None else self.ridge),
            matmul(jnp.conj(self.remainders), self.residuals.T),
            self.coefficients,
            self.x,
            jnp.where(self.slots != EMPTY, squared(self.duals).sum(1), 0),
            put(self.rounding**2 + inherited, self.slots, np.inf),
            nonnegative,
        )

    def moved(self, slot: Array, removes: Array, column: Array, adds: Array) -> Self:
        """Empties `slot` if it `removes`, and then puts `column` there if it `adds`.

        Each half is an update of rank one, by Greville's formulas.
        """
        dtype, (n_slots, length) = self.duals.dtype, self.duals.shape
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
            self.members,
            self.rounding,
            self.ridge,
        )


def working_set_size(n: int, n_slots: int) -> int:
    size = max(_LEAST_WORKING_SET, 3 * n_slots)
    return n if n <= 1.5 * size else size


def around(
    support: Array, basis: Basis, columns: Columns, y: Array, n_slots: int, nonnegative: bool
) -> Tableau:
    """The tableau of a working set: the support, and the most promising other columns."""
    xp, size = namespace(y), working_set_size(columns.n, n_slots)
    x, residuals = basis.regressed(y)
    members, slots = xp.arange(columns.n, dtype=np.int32), support
    if size < columns.n:
        promise = _promise(support, basis, columns, x, residuals[: len(y)], nonnegative)
        others = top(promise.astype(np.float32), size - n_slots)
        others = xp.where(promise[others] > -np.inf, others, EMPTY)
        slots = xp.where(support != EMPTY, members[: len(support)], EMPTY)
        members = xp.concatenate([support, others])
    coefficients, remainders = basis.regressed(columns.take(members))
    tableau = Tableau(
        remainders=remainders.T,
        coefficients=coefficients,
        residuals=residuals.T,
        x=x,
        duals=matmul(basis.inverse.conj(), basis.q.T),
        slots=slots,
        members=members,
        rounding=taken(columns.rounding, members, 1),
        ridge=None if columns.ridge is None else taken(columns.ridge, members),
    )
    return _padded(tableau, len(y), size, n_slots) if xp is np else tableau


def _promise(
    support: Array, basis: Basis, columns: Columns, x: Array, residuals: Array, nonnegative: bool
) -> Array:
    """How much each column can lower the cost by a swap, from one pass over the matrix."""
    xp = namespace(x)
    products = columns.products(xp.concatenate([basis.q[: len(residuals)], residuals], 1).T)
    inside, correlations = products[: len(support)], adjoint(products[len(support) :])
    # The subtraction loses a small distance. Erring low admits the column, for an exact price.
    total = columns.squares + (0 if columns.ridge is None else columns.ridge)
    outside, slack = total - squared(inside).sum(0), 16 * float(np.finfo(x.dtype).eps)
    outside = xp.where(outside > slack * total, outside, columns.rounding**2)
    coefficients, floors = matmul(basis.inverse, inside), xp.zeros_like(outside)
    prices = _prices(outside, correlations, coefficients, x, basis.variances, floors, nonnegative)
    weakest = xp.where((support != EMPTY).any(), prices.remove.min(), 0)
    promise = -xp.minimum(prices.swap.min(0), prices.add + weakest)
    return put(xp.where(total > 0, promise, -np.inf), support, -np.inf)


def _padded(tableau: Tableau, m: int, size: int, n_slots: int) -> Tableau:
    """One of a few shapes, with empty slots, empty columns and rows of zeros. No price changes."""
    shared = functools.partial(rounded_up, entries=m * size, most=_COARSE_UP_TO)
    rows, size = shared(m, _FEWEST_ROWS), shared(size, _FEWEST_MEMBERS)
    n_slots, width = shared(n_slots, _FEWEST_SLOTS), shared(tableau.x.shape[1], 1)

    def vectors(a: Array, count: int) -> Array:
        if tableau.ridge is None:
            return padded(a, count, rows)
        return np.hstack([padded(a[:, :m], count, rows), padded(a[:, m:], count, n_slots)])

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
    )
