"""What the search asks of a loss: the exact fit of a support, and a tableau to leave it by."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._arrays import Carry, matmul, squared, taken, weighted
from jaxprox._jax.factorise import solve_positive
from jaxprox.losses.logistic import row_derivatives, row_loss
from jaxprox.recovery import tableau
from jaxprox.recovery.columns import Columns
from jaxprox.recovery.scores import Evidence
from jaxprox.recovery.tableau import Basis, Tableau

_MOST_NEWTON_STEPS = 60
_LEAST_CURVATURE = 1e-3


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
    """Those of a logistic fit in the basis, and then in the intercept's unit vector."""


@dataclasses.dataclass(frozen=True)
class Squares:
    """Least squares, for which the tableau's prices are exact."""

    columns: Columns
    y: Array
    """A matrix of unit length."""
    y_rounding: Array
    evidence: Evidence
    working_set: int
    nonnegative: bool

    exact = True

    def size(self, support: Array) -> Array:
        return (support < self.columns.n).sum(dtype=jnp.int32)

    def floor(self, x: Array, rounding: Array) -> Array:
        return self.y_rounding**2 + squared(weighted(rounding, x)).sum()

    def fit(self, support: Array) -> Fit:
        """Columns that are dependent, or whose coefficients have the wrong sign, are left out."""

        def attempt(state: Carry) -> Carry:
            fit, _ = state
            basis = tableau.factorised(self.columns, fit.support)
            rounding, (inside, residual) = (
                taken(self.columns.rounding, fit.support),
                tableau.split(basis, self.y),
            )
            x, unwanted = matmul(basis.inverse, inside), tableau.dependent(basis, rounding)
            if self.nonnegative:
                unwanted = jnp.where(unwanted.any(), unwanted, x.sum(1) < 0)
            support = jnp.where(unwanted, self.columns.n, fit.support)
            cost, floor = squared(residual).sum(), self.floor(x, rounding)
            return Fit(support, x, cost, floor, basis, fit.coordinates), (
                support != fit.support
            ).any()

        return lax.while_loop(lambda state: state[1], attempt, (self.unfitted(support), True))[0]

    def unfitted(self, support: Array) -> Fit:
        (m, width), k, zero = self.y.shape, len(support), jnp.zeros_like(self.y_rounding)
        x, q, inverse = (jnp.zeros(s, self.y.dtype) for s in [(k, width), (m + k, k), (k, k)])
        return Fit(
            support, x, zero + jnp.inf, zero, Basis(q, inverse), jnp.zeros(k + 1, self.y.dtype)
        )

    def tableau(self, fit: Fit) -> Tableau:
        return tableau.tableau(
            self.columns, self.y, fit.support, fit.basis, self.working_set, self.nonnegative
        )


@dataclasses.dataclass(frozen=True)
class Likelihood(Squares):
    """The logistic loss. Its tableau is that of Newton's quadratic model, so prices are estimates.

    `y` holds the classes as numbers, whose least squares give the search its starts.
    """

    signs: Array
    weights: Array

    exact = False

    def floor(self, x: Array, rounding: Array) -> Array:
        return self.evidence.null_cost * float(jnp.finfo(x.dtype).eps) ** 0.75

    def fit(self, support: Array) -> Fit:
        """Damped Newton steps, in an orthonormal basis of the support and the intercept."""
        fit, m = super().fit(support), len(self.signs)
        features = self._features(fit)
        ridge = matmul(fit.basis.q[m:].T, fit.basis.q[m:])
        ridge, eps = jnp.pad(ridge, (0, 1)), float(jnp.finfo(ridge.dtype).eps)

        def advance(state: Carry) -> Carry:
            z, cost, step, fall, count = state
            new = z + step
            new_cost, slope, curvature = logistic(matmul(features, new), self.signs, self.weights)
            ridge_gradient = matmul(ridge, new)
            new_cost += matmul(new, ridge_gradient)
            gradient = matmul(slope, features) + ridge_gradient
            hessian = matmul(features.T, weighted(curvature, features)) + ridge
            newton = -solve_positive(hessian, gradient, 16 * eps * jnp.diagonal(hessian).max())
            taken = new, new_cost, newton, -matmul(newton, gradient)
            halved = z, cost, step / 2, fall / 2
            return *optax.tree.where(new_cost <= cost, taken, halved), count + 1

        def moving(state: Carry) -> Array:
            _, cost, _, fall, count = state
            return (fall >= eps * cost) & (cost > fit.floor) & (count < _MOST_NEWTON_STEPS)

        zero, unknown = jnp.zeros(len(ridge), ridge.dtype), jnp.full_like(fit.cost, jnp.inf)
        z, cost, *_ = lax.while_loop(moving, advance, (zero, unknown, zero, unknown, jnp.int32(0)))
        return fit._replace(x=matmul(fit.basis.inverse, z[:-1, None]), cost=cost, coordinates=z)

    def tableau(self, fit: Fit) -> Tableau:
        predictions = matmul(self._features(fit), fit.coordinates)
        _, slope, curvature = logistic(predictions, self.signs, jnp.ones_like(self.weights))
        # A row that is far on the wrong side would otherwise swamp the residual.
        curvature = jnp.maximum(curvature, _LEAST_CURVATURE * jnp.abs(slope) + 1e-20)
        columns = self.columns.reweighted(jnp.sqrt(curvature), self.columns.constant)
        target = jnp.sqrt(self.weights * curvature) * (predictions - slope / curvature)
        basis = tableau.factorised(columns, fit.support)
        return tableau.tableau(
            columns, columns.centred(target[:, None]), fit.support, basis, self.working_set, False
        )

    def _features(self, fit: Fit) -> Array:
        constant = 0 * self.weights if self.columns.constant is None else self.columns.constant
        rows = jnp.concatenate([fit.basis.q[: len(constant)], constant[:, None]], 1)
        return weighted(jnp.where(self.weights > 0, lax.rsqrt(self.weights), 0), rows)


def logistic(predictions: Array, signs: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Twice the loss, and each row's slope and curvature."""
    margins = signs * predictions
    wrong, curvature = row_derivatives(margins)
    return 2 * (weights * row_loss(margins)).sum(), -signs * weights * wrong, weights * curvature
