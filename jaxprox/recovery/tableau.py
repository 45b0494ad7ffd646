"""Least squares on a subset of columns, in a form that prices and makes every single change.

A support is a vector of slots, each of which holds a column's index or is empty. The ridge is one
more row for each slot. Vectors are kept as they are, and never as a Gram matrix, whose rounding
would hide the difference between columns that are nearly parallel.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxprox._arrays import adjoint, argmax, matmul, squared, taken, weighted
from jaxprox._jax.factorise import in_turn
from jaxprox.linalg.matrices import Dense
from jaxprox.recovery.columns import Columns


class Basis(NamedTuple):
    """The QR factorisation of a support's columns. An empty slot has zeros in both factors."""

    q: Array
    inverse: Array
    """The inverse of R."""


def factorised(columns: Columns, support: Array) -> Basis:
    block, filled = columns.take(support), support < columns.n
    diagonal = jnp.where(filled, jnp.sqrt(taken(columns.ridge, support)), 1).astype(block.dtype)
    q, r = in_turn(jnp.linalg.qr, jnp.concatenate([block, jnp.diag(diagonal)]))
    identity, least = jnp.eye(len(r), dtype=r.dtype), float(jnp.finfo(r.dtype).eps) ** 2
    r = jnp.where((identity != 0) & (jnp.abs(r) < least), least, r)
    inverse = in_turn(jax.scipy.linalg.solve_triangular, r, identity)
    return Basis(
        jnp.where(filled[None], q, 0), jnp.where(filled[None] & filled[:, None], inverse, 0)
    )


def dependent(basis: Basis, rounding: Array) -> Array:
    """Marks the first slot whose column is a sum of earlier ones, to within their rounding."""
    marks = ~(squared(weighted(rounding, basis.inverse)).sum(0) <= 1)
    return marks & (jnp.arange(len(marks), dtype=jnp.int32) == argmax(marks))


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
    filled = variances > 0
    h, d = jnp.where(filled, variances, 1)[:, None], outside[None]
    sizes, gains = squared(x).sum(1, keepdims=True), squared(correlations).sum(1)[None]
    cross = jnp.conj(x) * correlations.T if x.shape[1] == 1 else matmul(jnp.conj(x), correlations.T)
    volume = h * d + squared(coefficients)
    swap = (sizes * d - gains * h - 2 * jnp.real(coefficients * cross)) / volume
    can_add, can_swap = outside > floors, filled[:, None] & (volume > h * floors[None])
    if nonnegative:
        slopes = correlations.sum(1)
        can_add &= slopes > 0
        can_swap &= slopes[None] * h + coefficients * x.sum(1, keepdims=True) > 0
    return Prices(
        add=jnp.where(can_add, -gains[0] / outside, jnp.inf),
        remove=jnp.where(filled, (sizes / h)[:, 0], jnp.inf),
        swap=jnp.where(can_swap, swap, jnp.inf),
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
    ridge: Array
    rounding: Array

    @property
    def support(self) -> Array:
        return self.members.at[self.slots].get(mode="fill", fill_value=jnp.iinfo(jnp.int32).max)

    @property
    def cost(self) -> Array:
        return squared(self.residuals).sum()

    def prices(self, nonnegative: bool) -> Prices:
        inherited = matmul(taken(self.rounding, self.slots) ** 2, squared(self.coefficients))
        return _prices(
            squared(self.remainders).sum(1) + self.ridge,
            matmul(jnp.conj(self.remainders), self.residuals.T),
            self.coefficients,
            self.x,
            jnp.where(self.slots < len(self.members), squared(self.duals).sum(1), 0),
            (self.rounding**2 + inherited).at[self.slots].set(jnp.inf, mode="drop"),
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
        ridge = jnp.where(
            jnp.arange(length, dtype=jnp.int32) == length - n_slots + slot, self.ridge[column], 0
        )
        new = self.remainders[column] + share * freed + jnp.sqrt(ridge).astype(dtype)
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
            jnp.where(changed, jnp.where(adds, column, len(self.members)), self.slots),
            self.members,
            self.ridge,
            self.rounding,
        )


def tableau(
    columns: Columns, y: Array, support: Array, basis: Basis, size: int, nonnegative: bool
) -> Tableau:
    """The tableau of a working set: the support, and the most promising others up to `size`."""
    if size >= columns.n:
        index, slots = jnp.arange(columns.n, dtype=jnp.int32), support
    else:
        promise = _promise(columns, y, support, basis, nonnegative)
        others = lax.top_k(promise.astype(jnp.float32), size - len(support))[1]
        others = jnp.where((others[:, None] == support[None]).any(1), columns.n, others)
        index = jnp.concatenate([support, others])
        slots = jnp.where(support < columns.n, jnp.arange(len(support), dtype=jnp.int32), size)
    part = columns.restricted(index)
    assert isinstance(part.matrix, Dense)
    inside, remainders = split(basis, part.matrix.A)
    fitted, residuals = split(basis, y)
    return Tableau(
        remainders=remainders.T,
        coefficients=matmul(basis.inverse, inside),
        residuals=residuals.T,
        x=matmul(basis.inverse, fitted),
        duals=matmul(jnp.conj(basis.inverse), basis.q.T),
        slots=slots,
        members=index,
        ridge=part.ridge,
        rounding=part.rounding,
    )


def split(basis: Basis, block: Array) -> tuple[Array, Array]:
    """The coordinates of each column of `block` in the basis, and what remains of it."""
    inside = matmul(adjoint(basis.q[: len(block)]), block)
    return inside, jnp.pad(block, ((0, len(inside)), (0, 0))) - matmul(basis.q, inside)


def _promise(columns: Columns, y: Array, support: Array, basis: Basis, nonnegative: bool) -> Array:
    """How much each column can lower the cost by a swap, from one pass over the matrix."""
    fitted, residual = split(basis, y)
    inside = columns.products(basis.q[: len(y)].T)
    correlations = adjoint(columns.products(residual[: len(y)].T))
    # The subtraction loses a small distance. Erring low admits the column, for an exact price.
    total, slack = columns.squares + columns.ridge, 16 * float(jnp.finfo(y.dtype).eps)
    outside = total - squared(inside).sum(0)
    outside = jnp.where(outside > slack * total, outside, columns.rounding**2)
    prices = _prices(
        outside,
        correlations,
        matmul(basis.inverse, inside),
        matmul(basis.inverse, fitted),
        squared(basis.inverse).sum(1),
        jnp.zeros_like(outside),
        nonnegative,
    )
    weakest = jnp.where((support < columns.n).any(), prices.remove.min(), 0)
    promise = -jnp.minimum(prices.swap.min(0), prices.add + weakest)
    return jnp.where(total > 0, promise, -jnp.inf).at[support].set(-jnp.inf, mode="drop")
