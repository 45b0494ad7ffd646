"""Finds what the cast of float64 data to float32 would lose, and warns if it cannot be kept.

A column such as a timestamp varies only in its last digits, which taking off an offset keeps.
"""

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from jaxprox import _inputs

_SAMPLE = np.linspace(0, 1, 9)
"""A few rows find the columns that need a closer look, so an ordinary table is not read again."""
_LARGE = 256
"""A smaller offset, relative to the variation, costs less than the default `tol`."""
_NOTICEABLE, _JITTER = 1e-3, 2.0**-46
_LEAST = 2.0**-116
"""Below this, a column's smaller entries underflow."""
_REMEDY = 'or compute in float64, after jax.config.update("jax_enable_x64", True)'


def examine(
    given: Any, stored: Any, name: str, may_shift: bool, labels: Any = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """`given` is the user's array, and `stored` is its cast. Only an intercept `may_shift` it.

    Returns:
        If any column needs it: each offset as a sum of two numbers, which are zero if it has none,
        and the stored entries less those offsets.
    """
    is_sparse = scipy.sparse.issparse(given)
    if not (is_sparse or isinstance(given, np.ndarray)) or not given.ndim or 0 in given.shape:
        return None
    if given.dtype.itemsize <= stored.dtype.itemsize or stored.dtype.char not in "fF":
        return None
    table = given.tocsr() if is_sparse else given.reshape(len(given), -1)
    sample = table[(_SAMPLE * (table.shape[0] - 1)).astype(int)]
    with np.errstate(all="ignore"):
        sample = np.sort(sample.toarray() if is_sparse else sample, 0)
        level = _LARGE * abs(sample[-3] - sample[2]) < abs(sample[4])
        peaks = abs(sample).max(0)
        if not len(index := np.flatnonzero(level | ((peaks < _LEAST) & (peaks > 0)))):
            return None
        block = table[:, index].toarray() if is_sparse else table[:, index]
        cast, gaps = block.astype(stored.dtype), abs(block - sample[4, index])
        tiny, spread = abs(block).max(0) < _LEAST, block.std(0)
        # A constant is level too, and so is a scaled indicator, but neither has digits to lose.
        differ = gaps > _JITTER * peaks[index]
        near = differ & (_LARGE * gaps < abs(sample[4, index]))
        at_risk = (2 * near.sum(0) > differ.sum(0)) & np.isfinite(cast).all(0)
        shifted = may_shift & at_risk & (cast != block).any(0) & ~tiny
        shifted &= not is_sparse or block.all(0)
        blurred = at_risk & ((block - cast).std(0) > _NOTICEABLE * spread)
    if (lost := tiny | (blurred & ~shifted)).any():
        column = index[lost.argmax()]
        label = column.item() if labels is None else labels[column]
        _warn(f"Column {label!r} of {name}" if given.ndim == 2 else name, tiny[lost.argmax()])
    if not shifted.any():
        return None
    index, block = index[shifted], block[:, shifted]
    offsets = np.zeros((2, table.shape[1]), stored.dtype)
    offsets[0, index] = sample[4, index]
    offsets[1, index] = sample[4, index] - offsets[0, index]
    block = block - offsets[0, index] - offsets[1, index]
    if is_sparse:
        rows, columns = np.asarray(stored.indices).T
        whole = block[rows, index.searchsorted(columns).clip(max=len(index) - 1)]
    else:
        whole = np.zeros(given.shape, stored.dtype)
        whole.reshape(table.shape)[:, index] = block
    return offsets.reshape(2, *given.shape[1:]), whole.astype(stored.dtype, copy=False)


def _warn(where: str, is_tiny: bool) -> None:
    what, remedy = (
        ("is too small for float32", "rescale it")
        if is_tiny
        else ("varies too little beside its size for float32 to hold", "subtract its mean")
    )
    warnings.warn(f"{where} {what}; {remedy}, {_REMEDY}.", stacklevel=_inputs.users_level())
