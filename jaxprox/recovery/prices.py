"""The change in the squared residual from each addition, removal or swap of one column."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import adjoint, matmul, namespace, put, squared
from jaxprox.recovery import included
from jaxprox.recovery.basis import Basis
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.memory import Overlaps
from jaxprox.recovery.supports import EMPTY

_SLACK = 16
"""In units of rounding: the error of a squared distance that is found by subtraction."""
_MOST_VARIANCE = 100.0
"""Up to this, a support's inner products lose no more than one digit against its basis."""


class Prices(NamedTuple):
    """A move that is not allowed has inf."""

    add: Array
    remove: Array
    swap: Array
    """By slot and column."""


def stepwise(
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


def holding(prices: Prices, filled: Array, held: Array, include: Array) -> Prices:
    """No included column leaves its slot, and one that is absent comes back into an empty slot.

    That adds nothing to the size, so it counts as a swap.
    """
    xp, returning = namespace(prices.add), include[None] & ~filled[:, None]
    swap = xp.where(held[:, None] | include[None], np.inf, prices.swap)
    return Prices(
        add=xp.where(include, np.inf, prices.add),
        remove=xp.where(held, np.inf, prices.remove),
        swap=xp.where(returning, prices.add[None], swap),
    )


def promise(
    support: Array,
    basis: Basis,
    columns: Columns,
    y: Array,
    nonnegative: bool,
    overlaps: Overlaps | None,
) -> Array:
    """How much each column can lower the cost by a swap, from one pass over the matrix."""
    xp, (x, residuals), variances = namespace(y), basis.regressed(y), basis.variances
    slack = _SLACK * float(np.finfo(y.dtype).eps)
    if overlaps is not None and 0 < variances.min() <= variances.max() <= _MOST_VARIANCE:
        inside, slack = matmul(adjoint(basis.inverse), overlaps(support)), 10 * slack
        correlations = adjoint(columns.products(residuals[: len(y)].T))
    else:
        products = columns.products(xp.concatenate([basis.q, residuals], 1)[: len(y)].T)
        inside, correlations = products[: len(support)], adjoint(products[len(support) :])
    # The subtraction loses a small distance. Erring low admits the column, for an exact price.
    total = columns.squares + (0 if columns.ridge is None else columns.ridge)
    outside = total - squared(inside).sum(0)
    outside = xp.where(outside > slack * total, outside, columns.rounding**2)
    coefficients, floors = matmul(basis.inverse, inside), xp.zeros_like(outside)
    prices = stepwise(outside, correlations, coefficients, x, variances, floors, nonnegative)
    add, filled = prices.add, support != EMPTY
    if (include := columns.include) is not None:
        prices = holding(prices, filled, included.among(support, include), include)
    weakest = xp.where(prices.remove.min() < np.inf, prices.remove.min(), 0)
    gains = -xp.minimum(prices.swap.min(0), prices.add + weakest)
    gains = gains if include is None else xp.where(include, -add, gains)
    return put(xp.where(total > 0, gains, -np.inf), support, -np.inf)
