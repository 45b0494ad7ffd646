"""Exact lasso solutions in float64, by an active-set method, and hard tables to try them on."""

import numpy as np
from scipy.special import expit


def quadratic_lasso(G, b, strength):
    """Minimises x G x / 2 - b x + strength . |x|, adding one entry at a time."""
    d = np.sqrt(np.where(np.diag(G) > 0, np.diag(G), 1))
    G, b, strength = G / d / d[:, None], b / d, strength / d
    x, signs = np.zeros(len(b)), np.zeros(len(b))
    for _ in range(100 * len(b)):
        on, goal = signs != 0, np.zeros(len(b))
        goal[on] = np.linalg.solve(
            G[on][:, on] + 1e-15 * np.eye(on.sum()), (b - strength * signs)[on]
        )
        crossing = on & (goal * signs < 0) & (strength > 0)
        if crossing.any():
            times = np.where(crossing, x / np.where(crossing, x - goal, 1), np.inf)
            x += times.min() * (goal - x)
            x[times.argmin()] = signs[times.argmin()] = 0
            continue
        x, pull = goal, b - G @ goal
        excess = np.where(on, 0, np.abs(pull) - strength)
        if excess.max() <= 1e-13 * np.abs(b).max():
            return x / d
        signs[excess.argmax()] = np.sign(pull[excess.argmax()])
    raise RuntimeError("The reference did not converge.")


def lasso(A, y, strength, intercept=False):
    A, y = np.asarray(A, float), np.asarray(y, float)
    if intercept:
        A, y = A - A.mean(0), y - y.mean()
    return quadratic_lasso(A.T @ A, A.T @ y, strength)


def logistic_lasso(A, y, strength, intercept=False, ridge=0.0):
    """Proximal Newton steps, halved until the objective falls. The intercept is left out."""
    A, y, n = np.asarray(A, float), np.asarray(y, float), A.shape[1]
    strength = np.r_[np.broadcast_to(strength, n), np.zeros(int(intercept))]
    ridge = np.r_[np.full(n, ridge), np.zeros(int(intercept))]
    if intercept:
        A = np.c_[A - A.mean(0), np.ones(len(y))]

    def objective(x):
        return (
            np.logaddexp(0, (1 - 2 * y) * (A @ x)).sum() + strength @ np.abs(x) + ridge @ x**2 / 2
        )

    x = np.zeros(A.shape[1])
    for _ in range(200):
        p = expit(A @ x)
        H = A.T * (p * expit(-A @ x)) @ A + np.diag(ridge)
        move = quadratic_lasso(H, H @ x + A.T @ (y - p) - ridge * x, strength) - x
        if move @ H @ move <= 1e-18:
            return (x + move)[:n]
        while objective(x + move) > objective(x) * (1 + 1e-14):
            move /= 2
        x += move
    raise RuntimeError("The reference did not converge.")


def hard_table(seed, m, n, logistic=False):
    """Column scales up to 1e6 apart, correlations up to 0.9999, and any noise and strength."""
    rng = np.random.default_rng(seed)
    correlation, Z = 1 - 10.0 ** -rng.integers(0, 5), rng.normal(size=(m, n))
    for j in range(1, n):  # Each column follows either the last one or the first.
        Z[:, j] = correlation * Z[:, (j - 1) * (seed % 2)] + (1 - correlation**2) ** 0.5 * Z[:, j]
    scales = 10 ** (rng.choice([0, 2, 4, 6]) * rng.uniform(-0.5, 0.5, n))
    x = rng.normal(size=n) * (rng.uniform(size=n) < min(0.4, 10 / n)) + np.eye(n)[0]
    signal = Z @ (x * scales if rng.uniform() < 0.3 and not logistic else x)
    if logistic:
        y = 1.0 * (rng.uniform(size=m) < expit(2 * signal / signal.std()))
    else:
        y = signal + rng.choice([0, 0.01, 1]) * rng.normal(size=m)
    A, y = np.float32(Z * scales), np.float32(y)
    largest = np.abs((y - logistic / 2) @ A).max()
    return A, y, np.float32(largest * 10 ** rng.uniform(-4 if logistic else -6, -0.1))
