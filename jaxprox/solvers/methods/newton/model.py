"""What the inner solver is given: the loss as a quadratic around one point, and the penalty."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import (
    namespace,
    power_of_two,
)
from jaxprox._jax.reductions import maxima
from jaxprox.linalg.hessians import Hessian
from jaxprox.solvers.penalised import Penalised


class Model(NamedTuple):
    """Its numbers are in the penalty's `unit`, which keeps all their squares in range.

    Scaling by a power of two is exact, so zeros, ties and bounds are kept.
    """

    x: Array
    gradient: Array
    root: Array
    """That of the Hessian's diagonal. A move times it is "scaled", and has curvature 1."""
    steps: Array
    """One over the diagonal, or less where the penalty needs entries to share a step."""
    longest_step: Array
    widest_factor: Array
    """The factor on the steps that suits the flattest entry. It is 1 unless they are shared."""
    residual: Array
    hessian: Hessian
    penalty: Penalised

    def product(self, move: Array) -> Array:
        return self.penalty.coordinates.wrap(self.hessian)(move)

    def rounding(self, value: Array, size: Array, distance: Array | int) -> Array:
        """That of a change in the objective, given the penalty's value and scaled lengths."""
        eps = self.penalty.eps
        loss = (size + self.residual) * (self.residual + eps * size) + distance**2
        return 16 * eps * (abs(value) + loss)


def in_units(
    x: Array,
    gradient: Array,
    diagonal: Array,
    residual: Array,
    hessian: Hessian,
    penalty: Penalised,
) -> Model:
    """The unit is not finite if x or the loss is not."""
    xp, root, steps = namespace(x), diagonal**0.5, penalty.steps(diagonal)
    sizes = xp.maximum(abs(root * x), abs(gradient / root))
    size, longest, widest = maxima(sizes, steps, 1 / (diagonal * steps))
    unit = xp.where(size < np.inf, power_of_two(size), np.nan)
    penalty = dataclasses.replace(penalty, unit=unit)
    return Model(
        x / unit, gradient / unit, root, steps, longest, widest, residual / unit, hessian, penalty
    )
