"""Finds out whether the unknown holds signals, and lays them end to end.

It does if the loss has a diagonal Hessian, and each array of L(x) is `Banded` along one axis of x.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs
from jaxprox._arrays import noise
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import jit
from jaxprox._jax.double import in_double, widened
from jaxprox._jax.tracing import Traced
from jaxprox.linalg import diagonals
from jaxprox.losses.base import Loss
from jaxprox.losses.linear import LinearLoss
from jaxprox.solvers.transforms import Transform

_HIGHEST_ORDER = 4


class Banded(NamedTuple):
    """A transform whose row i reads only the entries from i on, and only a few of them.

    Its products go by differences of neighbours, which lose no digits on a smooth signal.
    """

    band: Array
    """As in `linalg/givens.py`."""
    offset: Array
    orders: Array
    """The same rows, as multiples of the differences of each order."""
    lengths: Array

    @classmethod
    def of(cls, times: Callable[[Array], Array], offset: Array, width: int) -> Self:
        """From products with combs, whose teeth are so far apart that a row meets only one."""
        size, index = width + 1, jnp.arange(offset.shape[1], dtype=jnp.int32)
        combs = index[None] % size == jnp.arange(size, dtype=jnp.int32)[:, None]
        images = lax.map(times, combs.astype(offset.dtype))
        teeth = (index[None] + jnp.arange(size, dtype=jnp.int32)[:, None]) % size
        band = jnp.take_along_axis(images, teeth[:, None], 0)
        orders = [sum(math.comb(d, k) * band[d] for d in range(size)) for k in range(size)]
        return cls(band, offset, jnp.stack(orders), jnp.abs(band).max(0))

    def transform(self, x: Array) -> Array:
        return self.times(x) + self.offset

    def times(self, x: Array) -> Array:
        out = self.orders[0] * x[None]
        for factors in self.orders[1:]:
            x = jnp.diff(jnp.pad(x, (0, 1), "edge"))
            out += factors * x[None]
        return out

    def adjoint(self, y: Array) -> Array:
        *lower, out = (self.orders * y[None]).sum(1)
        for terms in reversed(lower):
            out = terms - jnp.diff(jnp.pad(out[:-1], 1))
        return out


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

    def unflat(self, a: Array, like: Array) -> Array:
        """The inverse of `flat`, for an array of L(x)."""
        return lax.slice_in_dim(self.shaped(a), 0, like.shape[self.axis], 1, self.axis).reshape(
            like.shape
        )

    def rows(self, z: PyTree) -> Array:
        return jnp.stack(list(map(self.flat, jax.tree.leaves(z))))

    def banded(self, L: Transform, like: Array) -> tuple[Banded, Array]:
        """Inside `in_double`: the band, and whether it is all of L."""
        L = L._with(function=L.function.without_mesh())
        operator, zeros = L.operator(like), jnp.zeros(like.size, float)
        jax.eval_shape(operator.adjoint_times, L.zeros())  # It refuses an L that is not linear.
        linear = widened(operator.times, like)

        def times(x: Array) -> Array:
            return self.rows(linear(self.shaped(x)))

        offset = self.rows(widened(operator.predict, like)(self.shaped(zeros)))
        found, probe = Banded.of(times, offset, self.order), noise(zeros, 0) / 3
        return found, ~(jnp.abs(found.times(probe) - times(probe)) > 1e-12 * found.lengths).any()


def find(
    loss: Loss, x: Any, L: Transform, trusting: bool, wanted: Callable[[Signals], Any] = bool
) -> Signals | None:
    """The layout, if it has one for any traced values. If `trusting`, if it may have one."""
    if not isinstance(loss, LinearLoss) or loss.intercept or not hasattr(x, "shape"):
        return None
    tall = isinstance(loss.A, jax.Array) and loss.A.shape[0] > loss.A.shape[1]
    parts = jax.tree.leaves(L.zeros())
    if tall or any(a.dtype.kind == "c" for a in [x, *parts]):
        return None
    each = (_along(axis, x, parts) for axis in reversed(range(x.ndim)))
    if not (layouts := [found for found in each if found and wanted(found)]):
        return None
    unknown = _inputs.is_traced(loss.A, L)
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        bare, L = jax.tree.map(functools.partial(_any_like, x.size), (_with_any_data(loss), L))
        bare, L = jax.tree.map(_whole, (bare, L), is_leaf=lambda a: isinstance(a, Traced))
        x = _inputs.zeros_like(x)
        sure = (found for found in layouts if describes(found, bare, x, L))
        return next(sure, layouts[0] if trusting and unknown else None)


def _whole(a: Any) -> Any:
    return a.without_mesh() if isinstance(a, Traced) else a


def _any_like(size: int, a: Any) -> Any:
    """Random numbers for traced ones. What they leave zero is zero for all."""
    if not isinstance(a, jax.core.Tracer):
        return np.asarray(a) if isinstance(a, Array) and len(a.devices()) > 1 else a
    numbers = np.random.default_rng(a.size).integers(1, max(size, 2), a.shape)
    kinds = {"b": (numbers % 2 == 1) | (a.ndim == 0), "f": 1 + numbers / size}
    return np.asarray(kinds.get(a.dtype.kind, numbers), a.dtype)


def _along(axis: int, x: Array, parts: list[Array]) -> Signals | None:
    """Differences make a signal shorter by their order, unless they are padded."""
    shapes = [a.shape[: x.ndim] if set(a.shape[x.ndim :]) == {1} else a.shape for a in parts]
    others = [(len(s), s[:axis], s[axis + 1 :]) for s in [x.shape, *shapes]]
    if len(set(others)) > 1:
        return None
    orders = [x.shape[axis] - s[axis] for s in shapes]
    fits = 0 <= min(orders) <= max(orders) <= _HIGHEST_ORDER
    return Signals(axis, max(*orders, 1), x.shape) if fits else None


def _with_any_data(loss: LinearLoss) -> LinearLoss:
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
