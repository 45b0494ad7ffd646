"""What every loss has."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
from jax import Array

from jaxprox import _inputs, _linalg
from jaxprox._inputs import NONNEGATIVE, POSITIVE, ArrayLike, PyTree
from jaxprox._pytree import Frozen


class Loss(Frozen, abc.ABC):
    _smoothness: ArrayLike | None
    _strong_convexity: ArrayLike | None

    def __init__(self, smoothness: ArrayLike | None, strong_convexity: ArrayLike | None) -> None:
        if smoothness is not None:
            smoothness = _inputs.checked(smoothness, "smoothness", POSITIVE.scalar())
        if strong_convexity is not None:
            rule = NONNEGATIVE.scalar()
            strong_convexity = _inputs.checked(strong_convexity, "strong_convexity", rule)
        if smoothness is not None and strong_convexity is not None:
            names = "strong_convexity", "smoothness"
            _inputs.at_most(strong_convexity, smoothness, names, "swap them")
        self._smoothness, self._strong_convexity = smoothness, strong_convexity

    @abc.abstractmethod
    def value(self, x: PyTree) -> Array:
        """The loss at `x`."""

    def grad(self, x: PyTree) -> PyTree:
        """The direction of steepest ascent. For complex `x`, the conjugate of `jax.grad`."""
        loss, x = self._bind(x)
        return loss._gradient()(x)

    # Hooks for the solvers. All but the first are called on the loss that `_bind` returns.

    @abc.abstractmethod
    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        """The loss and the start, checked against each other and in the dtype to compute in."""

    @abc.abstractmethod
    def _gradient(self) -> Callable[[PyTree], PyTree]:
        """The gradient as a function, with what every call shares computed once."""

    def _result_like(self, x0: PyTree, x: PyTree) -> PyTree:
        """A solution in the dtype of the user's input, which may be less than single precision."""
        return jax.tree.map(lambda a, b: b.astype(a.dtype), _inputs.as_tree(x0, "x0"), x)

    def _curvature(self, x: PyTree, thorough: bool) -> tuple[Array | None, Array | None]:
        """Safe bounds (rho, kappa), None where unknown. `thorough` makes them tight."""
        dtype = _linalg.tree_dtype(x)
        rho, kappa = self._strong_convexity, self._smoothness
        return (
            None if rho is None else _inputs.parameter(rho, "strong_convexity", NONNEGATIVE, dtype),
            None if kappa is None else _inputs.parameter(kappa, "smoothness", POSITIVE, dtype),
        )

    def _sharpened(self, rho: Array | None, eta: Array) -> Array | None:
        """The rough `rho` of `_curvature`, made tight enough to tell whether `eta` exceeds it."""
        return rho

    def _gradient_scale(self, x: PyTree, kappa: Array) -> Array:
        """The rounding error of the gradient at `x`, in units of the machine's epsilon."""
        return 16 * (kappa * _linalg.norm(x) + _linalg.norm(self._gradient()(x)))

    def _weakest_curvature(self) -> Callable[[PyTree], Array] | None:
        """Finds the curvature that limits the accuracy of a solution. None if that is unknown."""
        return None


def require_loss(loss: Any) -> None:
    if not isinstance(loss, Loss):
        raise TypeError(
            f"loss must be jp.LeastSquares(A, y) or jp.Smooth(function), got {_inputs.show(loss)}."
        )
