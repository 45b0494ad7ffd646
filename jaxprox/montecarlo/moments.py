"""Running means and variances, in double precision on the host."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """The statistics of the finite values of one output, entry by entry."""

    n_finite: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    """The sum of squared deviations from the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """From trials along the first axis."""
        values = values.astype(complex if np.iscomplexobj(values) else float)
        finite = np.isfinite(values)
        count, values = finite.sum(0), np.where(finite, values, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values.sum(0) / np.maximum(count, 1)
            scatter = (np.abs(np.where(finite, values - mean, 0)) ** 2).sum(0)
        return cls(*map(np.asarray, (count, mean, scatter)))

    def merge(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        count = self.n_finite + other.n_finite
        share, shift = other.n_finite / np.maximum(count, 1), other.mean - self.mean
        with np.errstate(over="ignore", invalid="ignore"):
            between = (self.n_finite * share * np.abs(shift)) * np.abs(shift)
            mean, scatter = self.mean + share * shift, self.scatter + other.scatter + between
        return Moments(*map(np.asarray, (count, mean, scatter)))

    def estimate(self) -> np.ndarray:
        return np.where(self.n_finite > 0, self.mean, np.nan)[()]

    def stderr(self) -> np.ndarray:
        n = self.n_finite.astype(float)
        return np.sqrt(self.scatter / np.where(n > 1, n * (n - 1), np.nan))


class Tally(NamedTuple):
    """Everything that a run has learned from its first `n_trials` trials."""

    n_trials: int
    n_nonfinite: int
    moments: list[Moments]

    @classmethod
    def of(cls, leaves: list[np.ndarray]) -> "Tally":
        n, moments = len(leaves[0]), [Moments.of(leaf) for leaf in leaves]
        bad = np.zeros(n, bool)
        for leaf, m in zip(leaves, moments, strict=True):
            if np.any(m.n_finite < n):
                bad |= ~np.isfinite(leaf.reshape(n, -1)).all(1)
        return cls(n, int(bad.sum()), moments)

    def merge(self, other: "Tally") -> "Tally":
        moments = [a.merge(b) for a, b in zip(self.moments, other.moments, strict=True)]
        return Tally(self.n_trials + other.n_trials, self.n_nonfinite + other.n_nonfinite, moments)
