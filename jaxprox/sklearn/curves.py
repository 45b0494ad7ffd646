"""The held-out errors along a path, and the rules that choose a strength by them."""

from typing import NamedTuple, Self

import numpy as np

_STILL_FALLING = 0.99
"""A ratio of the errors across the last tenth of the strengths."""


class HeldOut(NamedTuple):
    """One fold's results, for each strength."""

    errors: np.ndarray
    """By the scorer, if there is one."""
    constant: float
    """The part of them that outliers add at every strength. It would round their differences."""
    losses: np.ndarray
    """The errors by the model's own loss."""
    statuses: np.ndarray


class Curves(NamedTuple):
    """The same by strength and fold. Each fold counts by the weight of its held-out rows."""

    errors: np.ndarray
    constants: np.ndarray
    losses: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, folds: list[HeldOut], weights: list[float]) -> Self:
        errors, constants, losses, _ = (np.stack(a, -1) for a in zip(*folds, strict=True))
        return cls(errors, constants, losses, np.array(weights))

    def reported(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole errors, their means, and the standard errors of those."""
        return (whole := self.errors + self.constants), *self._moments(whole)

    def least(self) -> int:
        mean = self._moments(self.errors)[0]
        return int(np.where(np.isnan(mean), np.inf, mean).argmin())

    def within_one_error(self, paired: bool) -> int:
        """If `paired`, the standard error is that of each strength's difference from the best."""
        best = self.least()
        mean, error = self._moments(self.errors - self.errors[best] if paired else self.errors)
        return int(np.argmax(mean <= mean[best] + (error if paired else error[best])))

    def falls_to_the_end(self, negligible: float) -> bool:
        """Whether a weaker strength than the last is likely to be better."""
        losses, count = self._moments(self.losses)[0], len(self.losses)
        if count < 2 or self.least() < count - 1:
            return False
        return negligible * losses[0] < losses[-1] < _STILL_FALLING * losses[-2 - count // 10]

    @np.errstate(over="ignore", invalid="ignore")
    def _moments(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, shares = errors[:, self.weights > 0], self.weights[self.weights > 0]
        mean = np.average(errors, 1, shares)
        variance = np.average((errors - mean[:, None]) ** 2, 1, shares)
        return mean, (variance / max(len(shares) - 1, 1)) ** 0.5
