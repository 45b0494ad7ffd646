"""Newton's step for a loss on a few dense features, from the loss's own formulas."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import adjoint, inner, matmul, namespace, weighted
from jaxprox._jax.factorise import solve_positive
from jaxprox._jax.phases import detached
from jaxprox.losses.formulas import Formulas

_SHIFT = 8
"""In units of rounding. It keeps the step of an empty slot at zero."""


class Step(NamedTuple):
    cost: Array
    """Twice the loss, before the step."""
    step: Array
    fall: Array
    """The fall in the cost that the quadratic model expects."""


class Regression(NamedTuple):
    formulas: Formulas
    features: Array
    """About orthonormal under the weights."""
    weights: Array
    ridge: Array | None
    """Q, for a further cost of z^H Q z."""

    def step(self, z: Array, caution: Array | float) -> Step:
        """The Hessian has no derivative, so each step makes one more order of derivative exact."""
        features, rows = self.features, self.formulas.fit(matmul(self.features, z))
        cost, gradient = 2 * rows.value, matmul(adjoint(features), rows.slope)
        curvature = self.weights if rows.curvature is None else rows.cautious_curvature(caution)
        hessian = matmul(adjoint(features), weighted(curvature, features))
        if self.ridge is not None:
            pull = matmul(self.ridge, z)
            cost, gradient, hessian = cost + inner(z, pull), gradient + pull, hessian + self.ridge
        hessian = detached(hessian)
        shift = _SHIFT * float(np.finfo(z.dtype).eps) * abs(hessian).max()
        inverse = solve_positive(hessian, namespace(z).eye(len(z), dtype=z.dtype), shift)
        step = -matmul(inverse, gradient)
        return Step(cost, step, -inner(step, gradient))


def least_caution(like: Array) -> float:
    """It keeps a loss with kinks from having no curvature, and hardly slows Newton's method."""
    return float(np.finfo(like.dtype).eps) ** 0.5


def ridge_matrix(root: Array) -> Array:
    """Q for the cost |root z|^2, where z has one more entry, the intercept, which is free."""
    xp = namespace(root)
    root = xp.concatenate([root, xp.zeros_like(root[:, :1])], 1)
    return matmul(adjoint(root), root)
