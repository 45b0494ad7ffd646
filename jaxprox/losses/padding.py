"""Gives tables of about one size the same shape, so that they share a compilation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxprox.losses.data import as_matrix

_FEWEST_ROWS, _FEWEST_ENTRIES = 256, 2**14
_COARSE_UP_TO = 2**22


def padded(A: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The table with more rows, of weight zero. A sparse matrix gets room for more entries too."""
    m, n = A.shape
    sparse = scipy.sparse.issparse(A)
    rows = _rounded_up(m, _FEWEST_ROWS, m if sparse else m * n)

    def longer(a: np.ndarray) -> np.ndarray:
        return np.pad(a, [(0, rows - m)] + [(0, 0)] * (a.ndim - 1))

    if not sparse:
        return longer(A), longer(y), longer(weights)
    A = as_matrix(A)
    data, indices = np.asarray(A.data), np.asarray(A.indices)
    extra = _rounded_up(len(data), _FEWEST_ENTRIES, len(data)) - len(data)
    outside = np.tile(np.int32([rows, n]), (extra, 1))
    entries = jnp.asarray(np.pad(data, (0, extra))), jnp.asarray(np.concatenate([indices, outside]))
    return BCOO(entries, shape=(rows, n)), longer(y), longer(weights)


def _rounded_up(count: int, least: int, entries: int) -> int:
    """The next power of two. For many entries, the next quarter of the way to it."""
    power = max(1 << max(count - 1, 0).bit_length(), least)
    step = power if entries <= _COARSE_UP_TO else max(power // 8, 1)
    return max(count + -count % step, step)
