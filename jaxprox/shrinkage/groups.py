"""Ways to split an array's entries into groups: along axes, or by labels."""

import abc
import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Reduction = Literal["add", "max", "min"]
_PAIRWISE = {"add": jnp.add, "max": jnp.maximum, "min": jnp.minimum}
_MOST_UNROLLED = 4


@dataclasses.dataclass(frozen=True)
class Groups(abc.ABC):
    axes: tuple[int, ...]

    @abc.abstractmethod
    def reduce(self, how: Reduction, a: Array) -> Array:
        """One number for each group. For "max" and "min", the entries are zero or more."""

    @abc.abstractmethod
    def spread(self, per_group: Array, ndim: int) -> Array:
        """Each group's number, in a shape that broadcasts to the entries' `ndim` axes."""

    def norms(self, x: Array) -> Array:
        """They are safe from overflow, and have a zero derivative at zero."""
        magnitudes = jnp.abs(x)
        peak = jax.lax.stop_gradient(self.reduce("max", magnitudes))
        unit = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
        total = self.reduce("add", jnp.square(magnitudes / self.spread(unit, x.ndim)))
        return jnp.where(total == 0, 0, unit * jnp.sqrt(jnp.where(total == 0, 1, total)))

    def _from_the_end(self, ndim: int) -> tuple[int, ...]:
        """A penalty's parameters may have added axes in front."""
        return tuple(axis % ndim - ndim for axis in self.axes)


class ByAxes(Groups):
    def reduce(self, how: Reduction, a: Array) -> Array:
        if len(self.axes) == 1 and 0 < a.shape[self.axes[0]] <= _MOST_UNROLLED:
            # XLA would not fuse a reduction with the work around it.
            return functools.reduce(_PAIRWISE[how], jnp.unstack(a, axis=self.axes[0]))
        if how == "add":
            return a.sum(self.axes)
        return getattr(a, how)(self.axes, initial=_neutral(how))

    def spread(self, per_group: Array, ndim: int) -> Array:
        return jnp.expand_dims(per_group, self._from_the_end(ndim))


@dataclasses.dataclass(frozen=True)
class ByLabels(Groups):
    """The labels count from 0, and have the shape of `axes`. The groups go on a new last axis."""

    labels: np.ndarray

    def reduce(self, how: Reduction, a: Array) -> Array:
        a = jnp.moveaxis(a, self.axes, self._last_axes)
        shape = *a.shape[: -len(self.axes)], int(self.labels.max()) + 1
        return getattr(jnp.full(shape, _neutral(how), a.dtype).at[..., self.labels], how)(a)

    def spread(self, per_group: Array, ndim: int) -> Array:
        return jnp.moveaxis(per_group[..., self.labels], self._last_axes, self._from_the_end(ndim))

    @property
    def _last_axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.axes), 0))


ROWS = ByAxes((-1,))


def _neutral(how: Reduction) -> float:
    return np.inf if how == "min" else 0.0
