"""How supports are ranked: by their cost alone if k is given, and otherwise by their evidence.

The evidence is that of Zellner's prior, under which the fitted signal has g times the variance of
the noise in each of its directions. g is estimated from the data, as in George and Foster (2000).
Beforehand, every size is equally likely, and so is every support of one size. Beyond half of the
columns a support gets no likelier, or noise would often pass for a signal in all of them.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import namespace

_LEAST_RATIO = 4.0
"""The least 1 + g. Without it, a faint signal in every column could not be told from none."""
_ODDS_AGAINST_ANY = 1.5
"""In nats. It pays for estimating g."""


class Evidence(NamedTuple):
    n_rows: Array
    """The number of rows that count, less one for an intercept."""
    n_columns: Array
    """The number of columns that are not empty."""
    repeats: Array
    """The number of real numbers in each row of y."""
    null_cost: Array
    """The cost of the empty support."""
    noise: Array | None
    """The cost of one degree of freedom of noise, if it is known."""
    inflation: Array
    """How many times more a column of noise explains than it would without uneven weights."""
    n_included: Array | None = None
    """The number of columns that every support holds. The choice is among the others."""

    def ratio(self, cost: Array, size: Array) -> Array:
        """1 + g: the cost that each column explains, over that of noise."""
        xp = namespace(cost)
        noise = cost / xp.maximum(self.n_rows - size, 1) if self.noise is None else self.noise
        return xp.maximum(
            (self.null_cost - cost) / xp.maximum(size, 1) / (noise * self.inflation), _LEAST_RATIO
        )

    def score(self, cost: Array, size: Array) -> Array:
        """The log of the odds of a support against the empty one."""
        xp, size = namespace(cost), size.astype(cost.dtype)
        ratio = self.ratio(cost, size)
        left = cost + (self.null_cost - cost) / ratio
        if self.noise is None:
            fit = self.n_rows * xp.log(self.null_cost / left)
        else:
            fit = (self.null_cost - left) / self.noise
        n, chosen, possible = self.n_columns, size, (size < self.n_rows) & (cost < np.inf)
        if self.n_included is not None:
            given = self.n_included.astype(cost.dtype)
            n, chosen, possible = n - given, xp.maximum(size - given, 0), possible & (size >= given)
        choice = _log_binomial(n, xp.minimum(chosen, n / 2)) + _ODDS_AGAINST_ANY
        score = self.repeats * (fit / self.inflation - size * xp.log(ratio)) / 2
        score = xp.where(possible & (chosen <= n), score - xp.where(chosen > 0, choice, 0), -np.inf)
        return score if self.n_included is not None else xp.where(size == 0, 0, score)


class Goal(NamedTuple):
    k: Array
    """The most columns."""
    chooses: Array | bool
    """Whether the evidence chooses how many. Under a trace, a plain False leaves that out."""
    evidence: Evidence

    def value(self, cost: Array, floor: Array, size: Array) -> Array:
        """What the search lowers. A cost under `floor` is an exact fit, so fewer columns win."""
        xp, count = namespace(cost), size.astype(cost.dtype)
        value = xp.where(cost > floor, cost * (1 - 2 * margin(cost) * count), -1 / (1 + count))
        if self.chooses is not False:
            score = self.evidence.score(xp.maximum(cost, floor), size)
            value = xp.where(self.chooses, -score, value)
        return xp.where((size <= self.k) & (cost < np.inf), value, np.inf)

    def beats(self, value: Array | float, cost: Array, floor: Array, size: Array) -> Array:
        """Whether a support is better than `value` by more than rounding."""
        return self.value(cost * (1 + margin(cost)), floor, size) < value


def _log_binomial(n: Array, k: Array) -> Array:
    """By Stirling's series, to within 0.005. A difference of `gammaln` loses all at a large n."""
    xp, whole, part, rest = namespace(n, k), n + 1, k + 1, n - k + 1
    powers = (rest - 0.5) * xp.log1p(k / rest) + k * xp.log(whole / part) - xp.log(part) / 2
    return powers + 1 - math.log(2 * math.pi) / 2 + (1 / whole - 1 / part - 1 / rest) / 12


def margin(cost: Array) -> float:
    return 16 * float(np.finfo(cost.dtype).eps)
