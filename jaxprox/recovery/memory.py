"""What the host keeps from one step of a search for the next."""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import hosted
from jaxprox.recovery.columns import Columns

T = TypeVar("T")
_MOST_BYTES = 2**25
"""For each method. The results go with the model, when the search ends."""


def by_support(method: Callable[..., T]) -> Callable[..., T]:
    """For a model's method of a support or a fit, since descents meet the same ones again."""

    @functools.wraps(method)
    def remembering(model: Any, argument: Any, *others: Any) -> T:
        if model.xp is not np:
            return method(model, argument, *others)
        known = vars(model).setdefault(f"known {method.__name__}", collections.OrderedDict())
        arrays = getattr(argument, "support", argument), *others
        key = tuple(a.tobytes() for a in arrays if a is not None)
        if key not in known:
            known[key] = result = method(model, argument, *others)
            size = sum(a.nbytes for a in jax.tree.leaves(result))
            while len(known) > 1 + _MOST_BYTES // size:
                known.popitem(last=False)
        known.move_to_end(key)
        return known[key]

    return remembering


class Overlaps:
    """The inner products of the last support with every column. Most serve the next one too."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._rows = columns, dict[int, Array]()

    def __call__(self, support: Array) -> Array:
        rows, index = self._rows, support.tolist()
        if new := [j for j in index if j not in rows]:
            block = self._columns.take(hosted(np.array(new, np.int32)))
            rows.update(zip(new, self._columns.products(block.T), strict=True))
        self._rows = {j: rows[j].copy() if j in new else rows[j] for j in index}
        return hosted(np.stack(list(self._rows.values())))
