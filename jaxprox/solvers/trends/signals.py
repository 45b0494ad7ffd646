"""Finds out whether a problem is a trend, and lays its signals end to end.

It is one if the loss is least squares with a diagonal Hessian, each array of L(x) is `Banded` along
one axis of x, and each penalty is linear between `kinks`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._arrays import noise
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.double import in_double, widened
from jaxprox.linalg import diagonals
from jaxprox.losses.base import Loss
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.solvers.splitting.transforms import Transform
from jaxprox.solvers.trends import kinks
from jaxprox.solvers.trends.banded import Banded

_HIGHEST_ORDER = 4


@dataclasses.dataclass(frozen=True)
class Signals:
    axis: int
    order: int
    shape: tuple[int, ...]
    """That of x."""

    def flat(self, a: Array) -> Array:
        """x, or an array of L(x) with zeros after each signal."""
        a = jnp.moveaxis(a.reshape(a.shape[: len(self.shape)]), self.axis, -1)
        missing = self.shape[self.axis] - a.shape[-1]
        return jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, missing)]).ravel()

    def shaped(self, x: Array) -> Array:
        others = np.delete(self.shape, self.axis).tolist()
        return jnp.moveaxis(x.reshape(*others, -1), -1, self.axis)

    def rows(self, z: PyTree) -> Array:
        return jnp.stack(list(map(self.flat, jax.tree.leaves(z))))

    def banded(self, L: Transform, like: Array) -> tuple[Banded, Array]:
        """Inside `in_double`: the band, and whether it is all of L."""
        operator, zeros = L.operator(like), jnp.zeros(like.size, float)
        jax.eval_shape(operator.adjoint_times, L.zeros())  # It refuses an L that is not linear.
        linear = widened(operator.times, like)

        def times(x: Array) -> Array:
            return self.rows(linear(self.shaped(x)))

        offset = self.rows(widened(operator.predict, like)(self.shaped(zeros)))
        found, probe = Banded.of(times, offset, self.order), noise(zeros, 0) / 3
        return found, ~(jnp.abs(found.times(probe) - times(probe)) > 1e-12 * found.lengths).any()


def find(loss: Loss, penalty: PyTree, x: Any, L: Transform) -> tuple[Signals | None, bool]:
    """The layout, if there can be one, and whether values that are not traced confirm it."""
    plain = isinstance(loss, LeastSquares) and not loss.intercept and hasattr(x, "shape")
    if not plain or jax.default_backend() == "tpu" or not kinks.suit(penalty):
        return None, False
    assert isinstance(loss, LeastSquares)
    tall = isinstance(loss.A, jax.Array) and loss.A.shape[0] > loss.A.shape[1]
    parts = jax.tree.leaves(L.zeros())
    if tall or any(a.dtype.kind == "c" for a in [x, *parts]) or not jax.tree.leaves(penalty):
        return None, False
    layouts = [found for axis in reversed(range(x.ndim)) if (found := _along(axis, x, parts))]
    if not layouts or _inputs.is_traced(loss.A, L) or not jax.sharding.get_abstract_mesh().empty:
        return next(iter(layouts), None), False
    with jax.core.eval_context():
        bare = _with_any_data(loss)
        x = _inputs.zeros_like(x)
        return next((found for found in layouts if describes(found, bare, x, L)), None), True


def _along(axis: int, x: Array, parts: list[Array]) -> Signals | None:
    """Differences make a signal shorter by their order, unless they are padded."""
    shapes = [a.shape[: x.ndim] if set(a.shape[x.ndim :]) == {1} else a.shape for a in parts]
    others = [(len(s), s[:axis], s[axis + 1 :]) for s in [x.shape, *shapes]]
    if len(set(others)) > 1:
        return None
    orders = [x.shape[axis] - s[axis] for s in shapes]
    fits = 0 <= min(orders) <= max(orders) <= _HIGHEST_ORDER
    return Signals(axis, max(*orders, 1), x.shape) if fits else None


def _with_any_data(loss: LeastSquares) -> LeastSquares:
    """Its Hessian is diagonal for these weights only if it is so for all."""
    changes = {"y": jax.tree.map(_inputs.zeros_like, loss.y)}
    if loss.weights is not None:
        changes["weights"] = 2 + np.sin(np.arange(len(loss.weights)) ** 2)
    unread = dict.fromkeys(vars(loss).keys() & {"ridge", "_smoothness", "_strong_convexity"})
    return loss._with(**changes, **unread, _like=None)


@jit("layout")
def describes(layout: Signals, loss: Loss, x: Array, L: Transform) -> Array:
    loss, x = lax.stop_gradient((loss, jnp.zeros_like(x)))
    objective = loss._objective(x)
    is_diagonal = diagonals.if_diagonal(objective.hessian(objective.expand(x)), x)[1]
    return is_diagonal & in_double(lambda L, x: layout.banded(L, x)[1], L, x)
