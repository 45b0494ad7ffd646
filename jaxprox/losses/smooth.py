"""Any smooth function as a loss."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox.losses.base import Loss


class Smooth(Loss):
    """Any smooth function as a loss. `minimize` finds its step by backtracking.

    Args:
        function: Maps the unknown, an array or a pytree, to a real number. It is static under
            `jit`; wrap it in `jax.tree_util.Partial` to pass data without compiling again.
        smoothness: A Lipschitz constant of the gradient, if known. It replaces backtracking.
        strong_convexity: A constant of strong convexity, if known; 0 for a convex function. It
            allows momentum and the global guarantee.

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
        out = jax.eval_shape(self.function, x0)
        if getattr(out, "shape", None) != () or not jnp.issubdtype(out.dtype, jnp.floating):
            raise ValueError(f"function must return one real number, got {out}; sum its terms.")
        return self, x0

    def _gradient(self) -> Callable[[PyTree], PyTree]:
        return lambda x: jax.tree.map(jnp.conj, jax.grad(self.function)(x))
