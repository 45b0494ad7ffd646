"""The regression problems of the benchmarks, drawn in NumPy for every contender alike."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from experiments import images

SHARE = 0.05
"""The strength, as a share of the least that gives zero."""
GAMMA = 3.0
GROUP = 5
"""The adjacent columns that make a group."""


class Table(NamedTuple):
    A: Any
    y: np.ndarray
    alphas: np.ndarray
    """The strengths for a loss that is a mean over the rows, as the peers' losses are."""


def draw(
    seed: int,
    m: int,
    n: int,
    *,
    entries: int = 0,
    stages: int = 1,
    classes: bool = False,
    group: int = 1,
) -> Table:
    """Gaussian columns, or that many Gaussian entries. The noise is a tenth of the signal."""
    rng = np.random.default_rng(seed)
    if entries:
        shape, density = (m, n), entries / m / n
        A = scipy.sparse.random_array(
            shape, density=density, format="csc", rng=rng, data_sampler=rng.standard_normal
        )
    else:
        A = rng.standard_normal((m, n))
    A, x, k = (
        A.astype(np.float32),
        np.zeros(n),
        min(m, n) // (100 if entries else 10 if n < 100 else 20),
    )
    chosen = rng.choice(n // group, k // group, replace=False)
    x.reshape(-1, group)[chosen] = rng.standard_normal((len(chosen), group))
    signal = A @ x
    y = signal + 0.1 * signal.std() * rng.standard_normal(m)
    y = np.sign(y) if classes else y
    largest = np.linalg.norm((A.T @ y).reshape(-1, group), axis=1).max() / m / (1 + classes)
    shares = np.geomspace(1, 0.01, stages) if stages > 1 else np.array([SHARE])
    return Table(A, y.astype(np.float32), largest * shares)


def correlated(
    seed: Any, m: int, n: int, k: int, snr_db: float, correlation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, y and x. Adjacent columns have that correlation, and x has k Gaussian entries anywhere."""
    rng = np.random.default_rng(seed)
    columns, x = rng.standard_normal((n, m), np.float32), np.zeros(n)
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + (1 - correlation**2) ** 0.5 * columns[j]
    x[rng.choice(n, k, replace=False)] = rng.standard_normal(k)
    signal = x[x != 0] @ columns[x != 0]
    noise = np.sqrt(np.mean(signal**2)) * 10 ** (-snr_db / 20) * rng.standard_normal(m)
    return np.ascontiguousarray(columns.T), (signal + noise).astype(np.float32), x


def patches(count: int, seed: int) -> np.ndarray:
    """Of 8 x 8 pixels, from random places, less their means."""
    every = np.lib.stride_tricks.sliding_window_view(images.photograph(512), (8, 8)).reshape(-1, 64)
    chosen = every[np.random.default_rng(seed).choice(len(every), count, replace=False)]
    return chosen - chosen.mean(1, keepdims=True)
