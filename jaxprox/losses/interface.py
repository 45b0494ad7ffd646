"""The questions that a solver asks of a loss. `Loss._objective` returns what answers them."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jax import Array

from jaxprox._inputs import PyTree
from jaxprox.linalg.hessians import Hessian


class Expansion(NamedTuple):
    """The loss at one point."""

    x: PyTree
    value: Array
    gradient: PyTree
    residual: Array
    """The residual's length, or a number like it. The gradient's rounding grows with it."""
    rows: Any = None
    """What the loss keeps for its own use."""


class Rounding(NamedTuple):
    """A gradient, and bounds on its rounding error."""

    gradient: PyTree
    entries: PyTree
    """The error of each entry, from the sum that gives it."""
    residual: Array
    """The error that acts as a change of the residual does: through the Hessian's root."""


class Objective(abc.ABC):
    """A loss that is bound to an unknown, in the dtype to compute in."""

    quadratic = False
    is_absent = False
    """Whether it is zero everywhere, so that it gives x no scale."""
    has_kinks = False
    """Whether its curvature jumps. It then has a `cautious` one too."""
    matrix: Any = None
    """A, as a `Matrix`, if the loss has one. Its `hessian` is then `Products`."""
    has_gram = True
    """With a matrix: whether one Gram matrix is the Hessian of every column of the unknown."""
    scales: Any = None
    """With a matrix, once it is `prepared`: the most that the Hessian's diagonal usually is."""
    rho: Array | None = None
    """A constant of strong convexity that costs nothing. None if the loss may be nonconvex."""

    @abc.abstractmethod
    def value(self, x: PyTree) -> Array: ...

    @abc.abstractmethod
    def gradient(self, x: PyTree) -> PyTree:
        """The direction of steepest ascent."""

    @abc.abstractmethod
    def expand(self, x: PyTree) -> Expansion: ...

    @abc.abstractmethod
    def hessian(self, at: Expansion) -> Hessian: ...

    @abc.abstractmethod
    def diagonal(self, at: Expansion) -> PyTree:
        """That of the Hessian, or an estimate. It is real, and may hold zeros."""

    @abc.abstractmethod
    def rounding(self, at: Expansion, x_error: PyTree) -> Rounding:
        """The gradient at a point whose entries are within `x_error` of those of `at.x`."""

    @abc.abstractmethod
    def kappa(self) -> Array | None:
        """A Lipschitz constant of the gradient, if one can be had."""

    def prepared(self) -> Self:
        """A copy that is ready for `rounding`, at the cost of a pass over A."""
        return self

    def about(self, origin: PyTree) -> Self:
        """If it is quadratic: the loss of `origin + x`, which is never rounded as that sum."""
        raise NotImplementedError

    def repeated_gradient(self) -> Callable[[PyTree], PyTree]:
        """`gradient`, in the form that is fastest to repeat."""
        return self.gradient

    def least_curvature(self) -> Array | float:
        """The best constant of strong convexity that can be had, at the cost of an SVD."""
        return 0.0 if self.rho is None else self.rho

    def hessian_on(self, at: Expansion, rows: Array | None) -> Any:
        """With a matrix: the Hessian in some rows, or in all. It may be a `Gram`."""
        raise NotImplementedError

    def cautious(self, at: Expansion, caution: Array | float) -> Expansion:
        """With more curvature. At a `caution` of 1, its quadratic model lies above the loss."""
        raise NotImplementedError

    def scales_near(self, at: Expansion) -> Array:
        """With a matrix: a bound on the diagonal, while no prediction moves by more than 1."""
        raise NotImplementedError

    def volatility(self, at: Expansion) -> Array | float:
        """With a matrix: how fast the curvature of each row can fall, as in `Fit`."""
        raise NotImplementedError

    def intercept(self, x: PyTree) -> Array | None:
        return None
