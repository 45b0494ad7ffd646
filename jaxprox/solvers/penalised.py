"""A penalty as a function of one real vector, which is what the solvers work on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import phase
from jaxprox._jax.reductions import maxima
from jaxprox._jax.versions import Versioned
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.penalties import trees

DELTAS = 100.0, 30.0, 10.0, 3.0, 1.0
_FEWEST_ENTRIES = 128
"""Below this size, a phase takes less time than the call that starts it."""


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["versioned", "eta", "free", "unit"],
    meta_fields=["coordinates"],
)
@dataclasses.dataclass(frozen=True)
class Penalised:
    """On the host each method is a phase, and sees only a rounded size if the penalty allows."""

    versioned: PyTree
    coordinates: Coordinates
    eta: Array
    """The weak convexity."""
    free: Array | None = None
    """If given, the entries that it does not mark are held at zero."""
    unit: Array | None = None
    """If given, x is in units of this power of two, and the value in units of its square."""

    @classmethod
    def of(cls, penalty: PyTree, like: PyTree) -> Self:
        coordinates = Coordinates(like)
        return cls(penalty, coordinates, _weak_convexity(penalty, coordinates.dtype))

    @functools.cached_property
    def penalty(self) -> PyTree:
        return self.versioned.tree if isinstance(self.versioned, Versioned) else self.versioned

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.coordinates.dtype).eps)

    @property
    def can_hold_zeros(self) -> bool:
        return self._all("_allows_working_sets")

    @property
    def separable(self) -> bool:
        return self._all("_separates_rows")

    @property
    def entrywise(self) -> bool:
        """Whether the prox of each real number depends on that number alone."""
        return self._all("_elementwise") and not self.coordinates.complex

    @property
    def treats_rows_alike(self) -> bool:
        return self._all("_treats_rows_alike")

    @property
    def curved(self) -> bool:
        """Whether the penalty is one of norms, as it is of complex entries."""
        return self.coordinates.complex or any(p._curved for p in self._listed)

    @property
    def jumps(self) -> bool:
        return any(p._jumps for p in self._listed)

    @property
    def is_built_in(self) -> bool:
        """Whether it holds no code of a user's, which may lack a derivative."""
        return all(layer._is_built_in for p in self._listed for layer in p._layers)

    @functools.cached_property
    def _listed(self) -> list[Any]:
        return trees.listed(self.penalty)

    def _all(self, trait: str) -> bool:
        return all(getattr(p, trait) for p in self._listed)

    def for_rows(self, count: int) -> Self:
        """For at least `count` rows, if it `treats_rows_alike`. It takes one of a few sizes."""
        c = self.coordinates
        fewest = rounded_up(_FEWEST_ENTRIES * c.n_rows // c.size, 1)
        size = rounded_up(count, fewest, count * c.size // c.n_rows)
        return dataclasses.replace(self, coordinates=c.with_rows(size))

    def prox(self, half: Array, steps: Array) -> Array:
        """`steps` must come from the method of that name."""
        return self._run(_prox, half, steps)

    def value(self, x: Array) -> Array:
        return self._run(_value, x)

    def steps(self, diagonal: Array) -> Array:
        """One over the curvature, shortened where the penalty couples entries."""
        if self._all("_takes_any_steps") and not self.coordinates.complex:
            return 1 / diagonal
        return self._run(_steps, None, diagonal)

    def prox_error(self, half: Array, steps: Array) -> Array | float:
        exact = all(p._layers[-1]._elementwise for p in self._listed)
        return 0.0 if exact else self._run(_prox_error, half, steps)

    def stand_in(self, steps: Array) -> Callable[[Array, Array, Array], Array]:
        """A continuous prox for the first steps, which takes one of `DELTAS` first."""
        c = self.coordinates
        stages = trees.first_stages(self.penalty, c.real_tree(steps))

        def prox(delta: Array, half: Array, steps: Array) -> Array:
            def shrink(*parts: PyTree) -> PyTree:
                return jax.tree.map(lambda stage, *a: stage(*a, delta), stages, *parts)

            return _through(self, shrink, half, steps)

        return prox

    def _run(self, kernel: Callable[..., Array], x: Array | None, *steps: Array) -> Array:
        if not is_eager():
            return kernel(self, x, *steps)
        wide = self._rounded
        size = wide.coordinates.size
        x = None if x is None else padded(x, size)
        out = _as_phase(kernel, wide, x, *(padded(a, size, fill=1) for a in steps))
        return out[: self.coordinates.size] if out.ndim else out

    @functools.cached_property
    def _rounded(self) -> Self:
        return self.for_rows(self.coordinates.n_rows) if self.treats_rows_alike else self


def positive(diagonal: Array) -> Array:
    """An entry that has no curvature can take any scale, so it takes the largest."""
    xp, (largest,) = namespace(diagonal), maxima(diagonal)
    return xp.where(diagonal == 0, xp.where(largest > 0, largest, 1), diagonal)


@phase("dtype")
def _weak_convexity(penalty: PyTree, dtype: jnp.dtype) -> Array:
    return trees.weak_convexity(penalty, dtype)


@phase("kernel")
def _as_phase(kernel: Callable[..., Array], *arguments: Any) -> Array:
    return kernel(*arguments)


def _prox(p: Penalised, half: Array, steps: Array) -> Array:
    return _through(p, functools.partial(trees.scaled_prox, p.penalty), half, steps)


def _through(p: Penalised, shrink: Callable[..., PyTree], half: Array, steps: Array) -> Array:
    c = p.coordinates
    half = half if p.free is None else jnp.where(p.free, half, 0)
    half = half if p.unit is None else half * p.unit
    out = c.flat(shrink(c.tree(half), c.real_tree(steps)))
    out = out if p.unit is None else out / p.unit
    return out if p.free is None else jnp.where(p.free, out, 0)


def _value(p: Penalised, x: Array) -> Array:
    if p.unit is None:
        return trees.value(p.penalty, p.coordinates.tree(x))
    return trees.value(p.penalty, p.coordinates.tree(x * p.unit)) * (1 / p.unit) * (1 / p.unit)


def _steps(p: Penalised, _: None, diagonal: Array) -> Array:
    c = p.coordinates
    return c.flat(trees.shared_steps(p.penalty, c.real_tree(1 / diagonal)))


def _prox_error(p: Penalised, half: Array, steps: Array) -> Array:
    c = p.coordinates
    return c.flat(trees.prox_error_bound(p.penalty, c.tree(half), c.real_tree(steps)))
