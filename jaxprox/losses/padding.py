"""Gives tables of about one size the same shape, so that they share a compilation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxprox.losses.data import as_matrix
from jaxprox.losses.matrices import is_best_dense

_FEWEST_ROWS, _FEWEST_COLUMNS = 256, 32
_COARSE_UP_TO = 2**22


def padded(
    A: Any, y: np.ndarray, weights: np.ndarray, widen: bool
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The table with more rows, of weight zero, and to `widen` it, with more empty columns."""
    m, n = A.shape
    if scipy.sparse.issparse(A):
        sparse = as_matrix(A)
        A = A.toarray() if is_best_dense(sparse) else sparse
    rows = _rounded_up(m, _FEWEST_ROWS, m * n)
    columns = _rounded_up(n, _FEWEST_COLUMNS, m * n) if widen else n
    y, weights = (np.pad(a, [(0, rows - m)] + [(0, 0)] * (a.ndim - 1)) for a in (y, weights))
    if not isinstance(A, BCOO):
        return np.pad(A, [(0, rows - m), (0, columns - n)]), y, weights
    extra = _rounded_up(A.nse, 1, A.nse) - A.nse
    indices = np.concatenate([A.indices, np.tile(np.array([rows, columns], np.int32), (extra, 1))])
    entries = jnp.asarray(np.pad(A.data, (0, extra))), jnp.asarray(indices)
    return BCOO(entries, shape=(rows, columns)), y, weights


def _rounded_up(count: int, least: int, entries: int) -> int:
    """The next power of two. For many entries, the next quarter of the way to it."""
    power = max(1 << max(count - 1, 0).bit_length(), least)
    step = power if entries <= _COARSE_UP_TO else max(power // 8, 1)
    return max(count + -count % step, step)
