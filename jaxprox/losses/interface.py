"""The questions that a solver asks of a loss. `Loss._objective` returns what answers them."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self

from jax import Array

from jaxprox._inputs import PyTree

Map = Callable[[PyTree], PyTree]


class Expansion(NamedTuple):
    """The loss near one point."""

    value: Array
    gradient: PyTree
    diagonal: PyTree
    """That of the Hessian, or an estimate. It is real, and may hold zeros."""
    residual: Array
    """The residual's length, or a number like it. The gradient's rounding grows with it."""
    evaluate: Callable[[PyTree], tuple[Array | None, PyTree]]
    """The value and the gradient at another point. A quadratic loss leaves the value out."""
    hessian: Callable[[PyTree], Map]
    """The product with the Hessian at another point."""
    exact_hessian: Callable[[PyTree], Map]
    """The same without a Gram matrix, whose rounding would hide the flattest directions."""


class Block(NamedTuple):
    """The Hessian in some rows of the unknown, with the sizes that bound rounding errors."""

    hessian: Array
    norms: Array
    """The length of each of those columns of A. The Hessian's rounding is relative to them."""
    n_terms: int
    """The number of terms in each of its sums."""
    rows: Array | None
    """A move v lowers the curvature by exp(-max |rows @ v|) at most. None if it is constant."""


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
    exact_diagonal = False
    largest_block = 0
    """The most rows of the unknown for which `block` can be called, and may be regular."""
    working_set_size = 0
    """The number of rows of the unknown that `restricted` takes, or 0 if it would not pay."""
    n_measurements = 0
    """The number of rows of A, if it is a matrix."""
    rho: Array | None = None
    """A constant of strong convexity that costs nothing. None if the loss may be nonconvex."""
    scales: PyTree = None
    """The most that the Hessian's diagonal can be, if A is a matrix."""

    @abc.abstractmethod
    def value(self, x: PyTree) -> Array: ...

    @abc.abstractmethod
    def gradient(self, x: PyTree) -> PyTree:
        """The direction of steepest ascent."""

    def repeated_gradient(self) -> Map:
        """`gradient`, in the form that is fastest to repeat."""
        return self.gradient

    def prepared(self) -> Self:
        """A copy that has `scales`, and is ready for `expand`."""
        return self

    @abc.abstractmethod
    def kappa(self) -> Array | None:
        """A Lipschitz constant of the gradient, if one can be had."""

    def least_curvature(self) -> Array | float:
        """The best constant of strong convexity that can be had, at the cost of an SVD."""
        return 0.0 if self.rho is None else self.rho

    @abc.abstractmethod
    def expand(self, x: PyTree) -> Expansion: ...

    @abc.abstractmethod
    def rounding(self, x: PyTree, x_error: PyTree) -> Rounding:
        """The gradient at a point whose entries are within `x_error` of those of `x`."""

    def intercept(self, x: PyTree) -> Array | None:
        return None

    def restricted(self, rows: Array, free: Array) -> tuple[Self, Array]:
        """The loss in these rows of an unknown that is zero elsewhere, and whether it is valid.

        It need be right only in the rows marked `free`.
        """
        raise NotImplementedError

    def gradient_from_part(self, part: Self, x_part: Array, x: Array) -> Array:
        """`gradient(x)`, where `x_part` is x in the rows that `part` was restricted to."""
        return self.gradient(x)

    def block(self, x: PyTree, rows: Array | None) -> Block:
        """The Hessian at `x` in the given rows of the unknown, or in all."""
        raise NotImplementedError
