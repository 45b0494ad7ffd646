"""What every loss has."""

import abc
from typing import Any, Self

import jax
import numpy as np
import optax
from jax import Array

from jaxprox import _inputs
from jaxprox._arrays import namespace, tree_dtype
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import jit
from jaxprox._pytree import Frozen
from jaxprox._ranges import NONNEGATIVE, POSITIVE, Rule
from jaxprox.losses.interface import Objective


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
        return _gradient(*self._bind(x))

    @abc.abstractmethod
    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        """The loss and the start, checked against each other and in the dtype to compute in.

        A user's function is traced here, so the result can go to `jit`.
        """

    @abc.abstractmethod
    def _objective(self, x: PyTree) -> Objective:
        """What solvers work with. Call it with the two results of `_bind`."""

    @property
    def _has_matrix(self) -> bool:
        """Whether it has an A that is no function."""
        return not callable(getattr(self, "A", abs))

    @property
    def _has_smoothness(self) -> bool:
        """Whether its objective has a `kappa`."""
        return self._smoothness is not None

    def _result_like(self, x0: PyTree, x: PyTree) -> PyTree:
        """A solution in the dtype of the user's input, which may be less than single precision."""
        return optax.tree.cast_like(x, _inputs.as_tree(x0, "x0"))

    def _for_the_user(self, x0: PyTree, solution: Any) -> Any:
        """The `Solution` of the bound loss, as one of this loss."""
        return solution._with(x=self._result_like(x0, solution.x))

    def _known_curvature(self, x: PyTree) -> tuple[Array | None, Array | None]:
        """The user's rho and kappa."""
        rho = self._parameter("_strong_convexity", NONNEGATIVE, x)
        return rho, self._parameter("_smoothness", POSITIVE, x)

    def _parameter(self, field: str, rule: Rule, x: PyTree) -> Any:
        """A field, if it is stored, as a real array of the kind and the precision of `x`."""
        if (value := vars(self).get(field)) is None:
            return None
        name, dtype = field.lstrip("_"), tree_dtype(x)
        if namespace(*jax.tree.leaves(x)) is np:
            return np.asarray(_inputs.checked(value, name, rule), dtype)
        return _inputs.parameter(value, name, rule, dtype)


@jit()
def _gradient(loss: Loss, x: PyTree) -> PyTree:
    return loss._objective(x).gradient(x)


def require_loss(loss: Any) -> None:
    if not isinstance(loss, Loss):
        raise TypeError(
            "loss must be one such as jp.LeastSquares(A, y) or jp.Smooth(function), got "
            f"{_inputs.show(loss)}."
        )
