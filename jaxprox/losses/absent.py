"""The loss of a problem that has none, as basis pursuit has."""

from typing import Self

import jax
from jax import Array

from jaxprox import _arrays, _inputs
from jaxprox._inputs import PyTree
from jaxprox.linalg.hessians import Hessian
from jaxprox.losses.base import Loss
from jaxprox.losses.interface import Expansion, Objective, Rounding


class Absent(Loss):
    def __init__(self) -> None:
        super().__init__(None, None)

    def value(self, x: PyTree) -> Array:
        return _arrays.namespace(*jax.tree.leaves(x)).zeros((), _arrays.tree_dtype(x))

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        if x0 is None:
            raise ValueError("x0 is needed if loss is None; pass zeros of the unknown's shape.")
        return self, jax.tree.map(_inputs.widen, _inputs.as_tree(x0, "x0"))

    def _objective(self, x: PyTree) -> Objective:
        return _Zero(self.value(x))


class _Zero(Objective):
    quadratic = is_absent = True
    rho: Array

    def __init__(self, zero: Array) -> None:
        self.rho = zero

    def value(self, x: PyTree) -> Array:
        return self.rho

    def gradient(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a: _arrays.namespace(a).zeros_like(a), x)

    def expand(self, x: PyTree) -> Expansion:
        return Expansion(x, self.rho, self.gradient(x), self.rho)

    def hessian(self, at: Expansion) -> Hessian:
        return self.gradient

    def diagonal(self, at: Expansion) -> PyTree:
        return jax.tree.map(lambda a: a.real, at.gradient)

    def rounding(self, at: Expansion, x_error: PyTree) -> Rounding:
        return Rounding(at.gradient, self.diagonal(at), self.rho)

    def kappa(self) -> Array:
        return self.rho

    def about(self, origin: PyTree) -> Self:
        return self
