"""The best subsets by trying them all, in float64."""

import itertools

import numpy as np
from sklearn.datasets import load_breast_cancer


def cancer(seed, m, n):
    """Raw and nearly collinear columns, another of them, and the classes."""
    X, classes = load_breast_cancer(return_X_y=True)
    columns = np.random.default_rng(seed).permutation(30)
    return np.float32(X[:m, columns[:n]]), np.float32(X[:m, columns[n]]), classes[:m]


def _subsets(n, k):
    return (
        np.array(list(itertools.combinations(range(n), k)), int).reshape(-1, k)
        if k
        else np.zeros((1, 0), int)
    )


def squares(A, y, x, intercept=0.0, weights=None, ridge=0.0):
    errors = np.abs(np.complex128(A) @ x + intercept - y).reshape(len(A), -1) ** 2
    weights = np.ones(len(A)) if weights is None else weights
    return weights @ errors.sum(1) + ridge * np.sum(np.abs(np.complex128(x)) ** 2)


def least_squares(A, y, k, intercept=False, weights=None, ridge=0.0, nonnegative=False):
    """The least of `squares` with at most k columns."""
    (m, n), weights = A.shape, np.ones(len(A)) if weights is None else np.float64(weights)
    both = np.c_[A, y].astype(np.result_type(A, y, float))
    both = both - intercept * (weights @ both) / weights.sum()
    both = np.r_[weights.reshape(m, 1) ** 0.5 * both, ridge**0.5 * np.eye(n, both.shape[1])]
    small = np.linalg.qr(both)[1]  # The same residuals, from few rows.
    A, y = small[:, :n] / np.linalg.norm(small[:, :n], axis=0), small[:, n:]
    costs = [np.sum(np.abs(y) ** 2)]
    for size in range(1, k + 1):
        blocks = A[:, _subsets(n, size)].swapaxes(0, 1)
        x = np.linalg.pinv(blocks, 1e-6) @ y
        allowed = (x.real >= 0).all((1, 2)) | (not nonnegative)
        costs += list((np.abs(blocks @ x - y) ** 2).sum((1, 2))[allowed])
    return min(costs)


def best_swap(A, y, support):
    """The least squared residual after one column of the support is replaced."""
    A, costs = np.float64(A) / np.linalg.norm(A, axis=0), []
    for slot in range(len(support)):
        q = np.linalg.qr(A[:, np.delete(support, slot)])[0]
        B, r = A - q @ (q.T @ A), y - q @ (q.T @ y)
        costs.append(r @ r - np.max((r @ B) ** 2 / ((B**2).sum(0) + 1e-12)))
    return min(costs)


def log_loss(A, y, x, intercept, weights, ridge):
    x = np.float64(x)
    return weights @ np.logaddexp(0, (1 - 2 * y) * (A @ x + intercept)) + ridge * x @ x / 2


def least_log_loss(A, y, k, weights, ridge):
    """With an intercept, by Newton's method on every subset at once."""
    subsets, sizes = _subsets(A.shape[1], k), A.std(0, dtype=float)
    blocks = ((A - A.mean(0, dtype=float)) / sizes)[:, subsets].swapaxes(0, 1)
    blocks = np.concatenate([np.ones((len(subsets), len(A), 1)), blocks], 2)
    ridges = np.c_[np.zeros(len(subsets)), ridge / sizes[subsets] ** 2][..., None]
    z = np.zeros_like(ridges)
    for _ in range(15):
        p = (1 + np.tanh(blocks @ z / 2)) / 2
        hessian = blocks.mT @ (weights[:, None] * p * (1 - p) * blocks) + ridges * np.eye(k + 1)
        z -= np.linalg.solve(
            hessian, blocks.mT @ (weights[:, None] * (p - y[:, None])) + ridges * z
        )
    losses = np.logaddexp(0, (1 - 2 * y) * (blocks @ z)[..., 0]) @ weights
    return (losses + (ridges * z**2).sum((1, 2)) / 2).min()
