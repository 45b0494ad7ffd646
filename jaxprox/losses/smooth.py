"""Any smooth function as a loss."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox import _arrays, _inputs
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.closures import traces
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.linearize import differentiable, linearize
from jaxprox._jax.phases import phase
from jaxprox._jax.rounding import rounding_error
from jaxprox.linalg import diagonals, spectra
from jaxprox.linalg.hessians import Hessian
from jaxprox.losses import data
from jaxprox.losses.base import Loss
from jaxprox.losses.interface import Expansion, Objective, Rounding


class Smooth(Loss):
    """Any smooth function as a loss.

    Args:
        function: Maps the unknown, an array or a pytree, to a real number. Each solve reads
            it afresh, and compiles nothing if only its data have changed.
        smoothness: A Lipschitz constant of the gradient, if known. `minimize` needs it only to
            judge a `step` that you give.
        strong_convexity: A constant of strong convexity, if known; 0 for a convex function. It
            allows the global guarantee and the error bound.

    Examples:
        >>> loss = jp.Smooth(lambda x: jnp.cosh(x - 2.0).sum(), strong_convexity=1.0)
        >>> print(jp.minimize(loss, jp.L1(0.75), jnp.zeros(1)).x.round(3))  # 2 - log(2)
        [1.307]
    """

    def __init__(
        self,
        function: Callable[[PyTree], Array],
        *,
        smoothness: ArrayLike | None = None,
        strong_convexity: ArrayLike | None = None,
    ) -> None:
        _inputs.function(function, "function", "lambda x: jnp.sum(x**2)")
        self.function = function
        super().__init__(smoothness, strong_convexity)

    def value(self, x: PyTree) -> Array:
        """The loss at `x`."""
        return self.function(_inputs.as_tree(x, "x"))

    def _bind(self, x0: PyTree) -> tuple[Self, PyTree]:
        if x0 is None:
            raise ValueError("x0 is needed with a Smooth loss; pass zeros of the unknown's shape.")
        x0 = jax.tree.map(_inputs.widen, _inputs.as_tree(x0, "x0"))
        function = data.traced(self.function, "function", x0)
        out = function.program.shapes
        if getattr(out, "shape", None) != () or not jnp.issubdtype(out.dtype, jnp.floating):
            raise ValueError(f"function must return one real number, got {out}; sum its terms.")
        return self._with(function=function), x0

    def _objective(self, x: PyTree) -> Objective:
        return (_OnTheHost if is_eager() else _Function)(self.function, *self._known_curvature(x))


class _Function(Objective):
    def __init__(
        self, function: Callable[[PyTree], Array], rho: Array | None, kappa: Array | None
    ) -> None:
        self._function, self.rho, self._kappa = function, rho, kappa

    def value(self, x: PyTree) -> Array:
        return self._function(x).astype(_arrays.tree_dtype(x))

    def gradient(self, x: PyTree) -> PyTree:
        return optax.tree.conj(jax.grad(self.value)(x))

    def expand(self, x: PyTree) -> Expansion:
        value, gradient = jax.value_and_grad(self.value)(x)
        return Expansion(x, value, optax.tree.conj(gradient), jnp.sqrt(2 * jnp.abs(value)))

    def hessian(self, at: Expansion) -> Hessian:
        def reverse(v: PyTree) -> PyTree:
            pullback = jax.vjp(self.gradient, at.x)[1]
            return optax.tree.conj(pullback(optax.tree.conj(v))[0])

        # The Hessian is symmetric, so reverse mode serves a function that has no forward mode.
        if not differentiable(self.gradient, at.x) and traces(reverse, at.x):
            return reverse
        return linearize(self.gradient, at.x)[1]

    def diagonal(self, at: Expansion) -> PyTree:
        return diagonals.estimate(self.hessian(at), at.x)

    def rounding(self, at: Expansion, x_error: PyTree) -> Rounding:
        kappa = spectra.upper_bound(self.hessian(at), at.x) if self._kappa is None else self._kappa
        error = self._rounding_of_gradient(at.x)
        return Rounding(at.gradient, error, kappa**0.5 * _arrays.norm(x_error))

    def _rounding_of_gradient(self, x: PyTree) -> PyTree:
        return rounding_error(self.gradient, x)

    def kappa(self) -> Array | None:
        return self._kappa


class _OnTheHost(_Function):
    """Its gradient and the product with its Hessian are each compiled once."""

    def __init__(self, function: Any, rho: Array | None, kappa: Array | None) -> None:
        super().__init__(jax.device_put(function), rho, kappa)

    def value(self, x: PyTree) -> Array:
        return self.expand(x).value

    def gradient(self, x: PyTree) -> PyTree:
        return self.expand(x).gradient

    def expand(self, x: PyTree) -> Expansion:
        return Expansion(x, *_expanded(self._function, x))

    def hessian(self, at: Expansion) -> Hessian:
        return lambda v: _curved(self._function, at.x, v)

    def _rounding_of_gradient(self, x: PyTree) -> PyTree:
        return _rounded(self._function, x)


@phase()
def _expanded(function: Any, x: PyTree) -> tuple[Array, PyTree, Array]:
    return _Function(function, None, None).expand(x)[1:4]


@phase()
def _curved(function: Any, x: PyTree, v: PyTree) -> PyTree:
    objective = _Function(function, None, None)
    return objective.hessian(objective.expand(x))(v)


@phase()
def _rounded(function: Any, x: PyTree) -> PyTree:
    return _Function(function, None, None)._rounding_of_gradient(x)
