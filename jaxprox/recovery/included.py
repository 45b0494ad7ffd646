"""The columns that every subset holds.

They count in a support's size even where a fit leaves one out, as it does one that repeats others
or whose sign is wrong. So a search never gains room by dropping one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import int32, taken
from jaxprox.recovery import supports
from jaxprox.recovery.supports import EMPTY


def marks(include: Any, n: int, names: Sequence[Any] | None = None) -> np.ndarray | None:
    """A mark for each of n columns, from positions, names or a mask. None if there is no column."""
    if _inputs.is_traced(include):
        raise TypeError("include must be concrete, got a traced value; close over a list.")
    if include is None:
        return None
    entries = list(include) if isinstance(include, set | frozenset) else include
    entries = np.atleast_1d(np.array(entries, object)).tolist()
    if entries and all(isinstance(entry, bool | np.bool) for entry in entries):
        if len(entries) != n:
            raise ValueError(f"include as a mask needs {n} entries, got {len(entries)}.")
        entries = np.flatnonzero(entries).tolist()
    out = np.zeros(n, bool)
    out[[_position(entry, n, names) for entry in entries]] = True
    return out if out.any() else None


def _position(entry: Any, n: int, names: Sequence[Any] | None) -> int:
    if not isinstance(entry, str):
        return _inputs.integer(entry, "Each position in include", -n, n - 1)
    if names is None:
        raise ValueError(
            f"include has the name {entry!r}, but the columns have no names; pass a DataFrame, or "
            "the column's position."
        )
    if list(names).count(entry) != 1:
        raise ValueError(
            f"include has {entry!r}, which must name exactly one column; choose from "
            f"{_inputs.show(list(names))}."
        )
    return list(names).index(entry)


def require_room(include: np.ndarray | None, size: int, name: str) -> None:
    if (needed := count(include)) > size:
        raise ValueError(
            f"include has {needed} columns, and they count in {name}, which is {size}; raise "
            f"{name}, or include fewer."
        )


def count(include: Array | np.ndarray | None) -> Array:
    return int32(0) if include is None else include.sum(dtype=np.int32)


def among(support: Array, include: Array) -> Array:
    return taken(include, support, False)


def size_of(support: Array, include: Array | None, n_included: Array) -> Array:
    """`include` has a mark for whatever the support's entries index."""
    if include is None:
        return supports.size_of(support)
    return n_included + ((support != EMPTY) & ~among(support, include)).sum(dtype=np.int32)
