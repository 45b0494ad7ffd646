"""The rival for sorted operators: NumPy's argsort, then a pooling loop compiled with numba."""

import numba
import numpy as np


def erowl(x: np.ndarray, weights: np.ndarray, delta: float) -> np.ndarray:
    """eROWL of each row."""
    return _pool(x, np.argsort(-np.abs(x)), weights.astype(float), delta)


@numba.njit
def _pool(x: np.ndarray, order: np.ndarray, weights: np.ndarray, delta: float) -> np.ndarray:
    n, out = x.shape[1], np.empty_like(x)
    z, sums, levels = np.empty(n), np.empty(n), np.empty(n)
    starts, cumulative = np.empty(n + 1, np.int64), np.zeros(n + 1)
    cumulative[1:] = np.cumsum(weights)
    for row in range(len(x)):
        top = 0
        for i in range(n):
            z[i] = (1 + delta) * abs(x[row, order[row, i]])
            start, total = i, z[i]
            level = min(total, (total + delta * weights[i]) / (1 + delta))
            while top and levels[top - 1] < level:
                top -= 1
                start, total = starts[top], total + sums[top]
                level = _level(total, start, i + 1, weights, cumulative, delta)
            starts[top], sums[top], levels[top] = start, total, level
            top += 1
        starts[top] = n
        for block in range(top):
            for i in range(starts[block], starts[block + 1]):
                j = order[row, i]
                out[row, j] = np.copysign((z[i] - levels[block]) / delta, x[row, j])
    return out


@numba.njit
def _level(
    total: float, start: int, stop: int, weights: np.ndarray, cumulative: np.ndarray, delta: float
) -> float:
    """A block's level. The weights below it are found by bisection, unless that is all of them."""
    low, high = start, stop
    middle = stop - 1
    while low < high:
        pulled = total + delta * (cumulative[middle] - cumulative[start])
        if weights[middle] * (stop - start + delta * (middle - start)) < pulled:
            low = middle + 1
        else:
            high = middle
        middle = (low + high) // 2
    pulled = total + delta * (cumulative[low] - cumulative[start])
    return pulled / (stop - start + delta * (low - start))
