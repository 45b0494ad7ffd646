"""What the search asks of a loss: the exact fit of a support, and a tableau to leave it by."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    Carry,
    matmul,
    namespace,
    squared,
    taken,
    top,
    weighted,
)
from jaxprox._jax.phases import select, while_loop
from jaxprox.losses.formulas import Formulas
from jaxprox.recovery import basis, included, newton, supports, tableau
from jaxprox.recovery.basis import Basis
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.evidence import Evidence, Goal
from jaxprox.recovery.memory import Overlaps, by_support
from jaxprox.recovery.prices import promise
from jaxprox.recovery.supports import EMPTY
from jaxprox.recovery.tableau import Tableau

SMALL_MATRIX, ROWS_FOR_GREED = 2**15, 2.0
_LEAST_WORKING_SET, _MEMBERS_FOR_A_SLOT = 128, 6
_MOST_NEWTON_STEPS = 120
_CAUTION = 0.1
"""For the prices of a loss with kinks. It was chosen against exhaustive search on tables."""
_LEAST_CURVATURE = 1e-3
"""As a share of the slope. A row that is far on the wrong side would swamp the residual."""


class Fit(NamedTuple):
    support: Array
    x: Array
    """The coefficients, by slot and column of y."""
    cost: Array
    """Twice the loss."""
    floor: Array
    """The cost below which the fit counts as exact."""
    basis: Basis
    coordinates: Array
    """Those of a likelihood's fit in the basis, and then in the intercept's unit vector."""
    size: Array


@dataclasses.dataclass(frozen=True)
class Squares:
    """Least squares, for which the tableau's prices are exact."""

    columns: Columns
    y: Array
    """A matrix of unit length."""
    y_rounding: Array
    least_noise: Array
    """The length of the noise that the user has allowed for."""
    evidence: Evidence
    n_slots: int
    nonnegative: bool

    exact = True

    @property
    def sees_far(self) -> bool:
        """Whether its prices are still of use after many moves."""
        return True

    @property
    def xp(self) -> Any:
        return namespace(self.y)

    @property
    def empty(self) -> Array:
        return self.xp.full(self.n_slots, EMPTY, np.int32)

    @property
    def n_included(self) -> Array:
        return included.count(self.columns.include)

    @property
    def smallest(self) -> Array:
        """The support of the included columns alone."""
        if (include := self.columns.include) is None:
            return self.empty
        first = top(include.astype(np.float32), self.n_slots)
        return supports.first(self.n_included, first)

    def size_of(self, support: Array) -> Array:
        return included.size_of(support, self.columns.include, self.n_included)

    @property
    def least_floor(self) -> Array:
        return self.y_rounding**2 + self.least_noise**2

    def goal(self, k: Array, chooses: Array | bool = False) -> Goal:
        return Goal(k, chooses, self.evidence)

    def fit(self, support: Array) -> Fit:
        """It depends on the set alone, and not on its order."""
        size = max(supports.size_of(support), 1) if self.xp is np else len(support)
        support = self.xp.sort(support)
        if self.columns.include is not None:  # Of two columns that are alike, the later must go.
            ranks = included.among(support, self.columns.include).astype(np.float32)
            support = support[top(ranks, len(support))]
        return self._remembered_fit(support[:size])

    @by_support
    def _remembered_fit(self, support: Array) -> Fit:
        return self._fit(support)

    def _fit(self, support: Array) -> Fit:
        """Columns that are dependent, or whose coefficients have the wrong sign, are left out."""
        xp = self.xp

        def attempt(state: Carry) -> Carry:
            fit = state[0]
            factors = basis.factorised(self.columns, fit.support)
            rounding = taken(self.columns.rounding, fit.support)
            x, residual = factors.regressed(self.y)
            unwanted = factors.first_dependent(rounding)
            if self.nonnegative:
                unwanted = xp.where(unwanted.any(), unwanted, x.sum(1) < 0)
            kept = xp.where(unwanted, EMPTY, fit.support)
            floor = self.least_floor + squared(weighted(rounding, x)).sum()
            cost = squared(residual).sum()
            new = Fit(kept, x, cost, floor, factors, fit.coordinates, self.size_of(kept))
            return new, (kept != fit.support).any()

        start = self.unfitted(support), np.True_
        return while_loop(lambda state: state[1], attempt, start)[0]

    def unfitted(self, support: Array) -> Fit:
        xp, (m, width), k = self.xp, self.y.shape, len(support)
        shapes = (k, width), (m + k * (self.columns.ridge is not None), k), (k, k), (k + 1,)
        x, q, inverse, coordinates = (xp.zeros(shape, self.y.dtype) for shape in shapes)
        zero = xp.zeros_like(self.y_rounding)
        return Fit(
            support, x, zero + np.inf, zero, Basis(q, inverse), coordinates, self.size_of(support)
        )

    @property
    def has_working_sets(self) -> bool:
        return self._working_set < self.columns.n

    @property
    def is_dictionary(self) -> bool:
        return _is_dictionary(len(self.y), self.columns.n, self.n_slots)

    @property
    def _working_set(self) -> int:
        return working_set_size(len(self.y), self.columns.n, self.n_slots)

    @by_support
    def promise(self, fit: Fit) -> Array:
        """About how much each column can lower the cost by a swap."""
        return promise(
            fit.support, fit.basis, self.columns, self.y, self.nonnegative, self._overlaps
        )

    @functools.cached_property
    def _overlaps(self) -> Overlaps | None:
        return Overlaps(self.columns) if self.xp is np else None

    @by_support
    def tableau(self, fit: Fit, gains: Array | None = None) -> Tableau:
        """That of a working set: the support, and the others of most `promise`."""
        xp, n, support = self.xp, self.columns.n, fit.support
        size = self._working_set
        members, slots = xp.arange(n, dtype=np.int32), support
        if self.has_working_sets:
            gains = self.promise(fit) if gains is None else gains
            others = top(gains.astype(np.float32), size - self.n_slots)
            slots = xp.where(support != EMPTY, members[: len(support)], EMPTY)
            members = xp.concatenate([support, xp.where(gains[others] > -np.inf, others, EMPTY)])
        out = tableau.of(self.columns, members, slots, fit.basis, self.y)
        return tableau.shared(out, len(self.y), size, self.n_slots) if xp is np else out


def working_set_size(m: int, n: int, n_slots: int) -> int:
    size = max(_LEAST_WORKING_SET, 3 * n_slots)
    if n <= 1.5 * size:
        return n
    if _is_dictionary(m, n, n_slots):
        return min(size, _MEMBERS_FOR_A_SLOT * max(n_slots, 8))
    return size


def _is_dictionary(m: int, n: int, n_slots: int) -> bool:
    """Whether a matrix is small and wide, and yet has rows to spare for the largest support.

    Few of its columns are then in the running at one time, and greedy starts do as well as any.
    """
    wide = n > 1.5 * max(_LEAST_WORKING_SET, 3 * n_slots) and m * n <= SMALL_MATRIX
    return wide and m >= ROWS_FOR_GREED * n_slots * math.log(n / n_slots)


@dataclasses.dataclass(frozen=True)
class Likelihood(Squares):
    """Any other loss. Its tableau is that of Newton's quadratic model, so prices are estimates.

    `y` holds the slopes of the rows with no column, whose least squares give the search its starts.
    """

    formulas: Formulas
    """They have no intercept, which is one more feature here."""
    weights: Array
    level: Array
    """The coordinate of the intercept with no column."""
    extra: Array | float = 0.0
    """What is added to every cost."""

    exact = False

    @property
    def sees_far(self) -> bool:
        return self.formulas.has_kinks

    def with_outliers(self, share: Array) -> "Likelihood":
        """With this share of the cost that the formulas leave out to keep their digits."""
        extra = 2 * share * self.formulas.outliers()
        evidence = self.evidence._replace(null_cost=self.evidence.null_cost + extra)
        return dataclasses.replace(self, extra=extra, evidence=evidence)

    @property
    def least_floor(self) -> Array:
        """Separated classes have no least cost, so all that come this near count as equal."""
        return self.evidence.null_cost * float(np.finfo(self.y.dtype).eps) ** 0.75

    def _fit(self, support: Array) -> Fit:
        """Damped Newton steps, in an orthonormal basis of the support and the intercept."""
        xp, fit, floor = self.xp, super()._fit(support), self.least_floor
        root = fit.basis.q[len(self.y) :]
        ridge = newton.ridge_matrix(root) if len(root) else None
        regression = newton.Regression(self.formulas, self._features(fit), self.weights, ridge)

        def advance(state: Carry) -> Carry:
            z, cost, step, fall, caution, count = state
            new = regression.step(z + step, caution)
            new = new._replace(cost=new.cost + self.extra)
            less = xp.maximum(caution / 4, newton.least_caution(z))
            accepted = z + step, new.cost, new.step, new.fall, less
            refused = z, cost, step / 2, fall / 2, xp.minimum(2 * caution, 1)
            return *select(new.cost <= cost, accepted, refused), count + 1

        def moving(state: Carry) -> Array:
            _, cost, _, fall, _, count = state
            falls = fall >= float(np.finfo(cost.dtype).eps) * cost
            return falls & (cost > floor) & (count < _MOST_NEWTON_STEPS)

        zero, unknown = fit.coordinates, xp.full_like(fit.cost, np.inf)
        start = xp.concatenate([zero[1:], self.level[None]]), unknown, zero, unknown
        z, cost, *_ = while_loop(moving, advance, (*start, xp.ones_like(unknown), np.int32(0)))
        x = matmul(fit.basis.inverse, z[:-1, None])
        return fit._replace(x=x, cost=cost, floor=floor, coordinates=z)

    @by_support
    def tableau(self, fit: Fit, gains: Array | None = None) -> Tableau:
        xp, predictions = self.xp, matmul(self._features(fit), fit.coordinates)
        rows, weights = self.formulas.fit(predictions), xp.where(self.weights > 0, self.weights, 1)
        slope, curvature = rows.slope / weights, rows.cautious_curvature(_CAUTION) / weights
        least = _LEAST_CURVATURE * abs(slope) if self.formulas.is_likelihood else 0
        curvature = xp.maximum(curvature, least + 1e-20)
        columns = self.columns.reweighted(curvature**0.5)
        target = (self.weights * curvature) ** 0.5 * (predictions - slope / curvature)
        y = columns.centred(target[:, None])
        newtons = Squares(
            columns, y, self.y_rounding, self.least_noise, self.evidence, self.n_slots, False
        )
        return newtons.tableau(fit._replace(basis=basis.factorised(columns, fit.support)))

    def _features(self, fit: Fit) -> Array:
        constant = 0 * self.weights if self.columns.constant is None else self.columns.constant
        rows = self.xp.concatenate([fit.basis.q[: len(constant)], constant[:, None]], 1)
        return weighted(self.xp.where(self.weights > 0, self.weights**-0.5, 0), rows)
