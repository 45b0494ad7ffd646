"""Keeps what the cast of float64 data to float32 would lose, or warns that it is lost.

A column such as a timestamp varies only in its last digits. With an intercept, an offset can be
taken off it, and only the intercept changes. The loss keeps its data as they were cast, and beside
them the offsets and what the cast dropped.
"""

import warnings
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._jax.phases import fits_the_host, to_host
from jaxprox.losses import data

Kept: TypeAlias = tuple[Array, Array]
"""The offset of each column, and the remainder of each stored entry."""

_SAMPLE = np.linspace(0, 1, 9)
"""A few rows find the columns that need a closer look, so an ordinary table is not read again."""
_LARGE = 256
"""A smaller offset, relative to the variation, costs less than the default `tol`."""
_NOTICEABLE, _JITTER = 1e-3, 2.0**-46
_LEAST = 2.0**-116
"""Below this, a column's smaller entries underflow."""
_REMEDY = 'or compute in float64, after jax.config.update("jax_enable_x64", True)'


def examine(given: Any, stored: Any, name: str, may_shift: bool, labels: Any = None) -> Kept | None:
    """`given` is the user's array, and `stored` is its cast. Only an intercept `may_shift` it."""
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
        remainders = np.where(np.isfinite(block), block - block.astype(stored.dtype), 0)
        tiny = abs(block).max(0) < _LEAST
        shifted = may_shift & level[index] & remainders.any(0) & ~tiny
        shifted &= not is_sparse or block.all(0)
        spread = block.std(0)
        blurred = (remainders.std(0) > _NOTICEABLE * spread) & (spread > _JITTER * peaks[index])
    if (lost := tiny | (blurred & ~shifted)).any():
        column = index[lost.argmax()]
        label = column.item() if labels is None else labels[column]
        _warn(f"Column {label!r} of {name}" if given.ndim == 2 else name, tiny[lost.argmax()])
    if not shifted.any():
        return None
    index, offsets = index[shifted], np.zeros(table.shape[1], stored.dtype)
    offsets[index] = sample[4, index]
    if is_sparse:
        rows, columns = np.asarray(stored.indices).T
        places = index.searchsorted(columns).clip(max=len(index) - 1)
        whole = np.where(offsets[columns] != 0, remainders[:, shifted][rows, places], 0)
    else:
        whole = np.zeros(given.shape, stored.dtype)
        whole.reshape(table.shape)[:, index] = remainders[:, shifted]
    return data.cast(offsets.reshape(given.shape[1:]), stored.dtype), data.cast(whole, stored.dtype)


def _warn(where: str, is_tiny: bool) -> None:
    what, remedy = (
        ("is too small for float32", "rescale it")
        if is_tiny
        else ("varies too little beside its size for float32 to hold", "subtract its mean")
    )
    warnings.warn(f"{where} {what}; {remedy}, {_REMEDY}.", stacklevel=_inputs.users_level())


def shifted(stored: Any, kept: Kept | None) -> Any:
    """The user's data less the offsets, rounded once."""
    if kept is None:
        return stored
    stored, (offsets, remainders) = jax.tree.map(
        np.asarray if fits_the_host((stored, kept)) else jnp.asarray, (stored, kept)
    )
    if not isinstance(stored, BCOO):
        return data.cast(stored - offsets[None] + remainders, stored.dtype)
    entries = stored.data - offsets[stored.indices[:, 1]] + remainders
    indices = data.cast(stored.indices, stored.indices.dtype)
    return BCOO((data.cast(entries, entries.dtype), indices), shape=stored.shape)


def intercept(b: Array, x: Array, axis: int, of_A: Kept | None, of_y: Kept | None) -> ArrayLike:
    """That for the user's own data. Unless it is traced, NumPy keeps all its digits."""
    parts = b, x, of_A and of_A[0], of_y and of_y[0]
    if is_traced := _inputs.is_traced(parts):
        b, x, columns, level = jax.tree.map(lambda a: a.astype(parts[0].dtype), parts)
    else:
        b, x, columns, level = jax.tree.map(lambda a: a * np.ones(()), to_host(parts))
    xp = jnp if is_traced else np
    if columns is not None:
        b = b - (xp.moveaxis(x, axis, -1) * xp.broadcast_to(columns, (*b.shape, len(columns)))).sum(
            -1
        )
    return b if level is None else b + xp.broadcast_to(level, b.shape)
