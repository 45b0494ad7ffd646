"""What `minimize` and `path` have been asked, once their arguments are checked."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import namespace
from jaxprox._inputs import PyTree
from jaxprox._jax import phases
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.meshes import may_be_sharded
from jaxprox.linalg import sparse
from jaxprox.penalties import trees
from jaxprox.solvers.transforms import Transform

MOST_STEPS = 10_000
"""The default of `max_steps`."""
_WIDE_RANGE = 2.0**20


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["tol", "max_steps", "accelerate"],
    meta_fields=["default_start", "proves", "progress", "grain"],
)
@dataclasses.dataclass(frozen=True)
class Settings:
    tol: Any
    """With a transform it may be None, since the default then depends on the method."""
    max_steps: Any
    """A path has one for each stage."""
    accelerate: Any
    default_start: bool
    """Whether the user gave no x0."""
    grain: float = 0.0
    """The rounding of the penalty's parameters, if they came in less precision than x has."""
    proves: bool = True
    """On the host: whether the guarantee and the error bound are wanted."""
    progress: Callable[[int], Any] | None = None
    """On the host, it is told how many stages have just ended."""

    @property
    def of_a_path(self) -> bool:
        return np.ndim(self.max_steps) > 0

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Problem(NamedTuple):
    loss: Any
    """It is bound to `x0`."""
    penalty: PyTree
    """For a path its leaves have a first axis for the stages. On the host it may be `Stages`."""
    x0: PyTree
    settings: Settings
    transform: Transform | None = None
    step: Array | None = None

    @property
    def penalised(self) -> PyTree:
        """Like what the penalty applies to."""
        return self.x0 if self.transform is None else self.transform.zeros()

    @property
    def is_on_a_mesh(self) -> bool:
        return any(map(may_be_sharded, jax.tree.leaves(self.loss)))

    @property
    def one_penalty(self) -> PyTree:
        """Shaped as that of one stage."""
        if isinstance(self.penalty, Stages):
            return self.penalty.each[0]
        if not self.settings.of_a_path:
            return self.penalty
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.penalty)

    def stage(self, penalty: PyTree, max_steps: Array) -> "Problem":
        return self._replace(penalty=penalty, settings=self.settings._replace(max_steps=max_steps))

    def stages(self) -> Iterator["Problem"]:
        """On the host. Each has its penalty as `jit` takes it."""
        each: Iterable[PyTree]
        if isinstance(self.penalty, Stages):
            each = self.penalty.each
        elif self.settings.of_a_path:
            each = phases.unstacked(self.penalty)
        else:
            each = [self.penalty]
        pairs, like = zip(each, np.ravel(self.settings.max_steps), strict=True), self.penalised
        return (self.stage(trees.for_jit(p, like), limit) for p, limit in pairs)

    def first_stage(self) -> "Problem":
        if is_eager():
            return next(self.stages())
        each = self.penalty, self.settings.max_steps
        return self.stage(*jax.tree.map(lambda a: a[0], each)) if self.settings.of_a_path else self

    def without_fill_values(self) -> "Problem":
        """One in a row that A masks out would make every move pass for its rounding."""
        loss = self.loss
        if not (loss._has_matrix and loss._is_quadratic) or loss.intercept:
            return self
        y = phases.to_host(loss.y) if is_eager() else phases.detached(loss.y)
        xp, sizes = namespace(y), abs(y)

        def cleared() -> Array:
            A = sparse.stored(phases.to_host(loss.A) if is_eager() else loss.A)
            reach = A.mapped(abs).times(xp.ones((A.shape[1], *y.shape[1:]), sizes.dtype))
            return xp.where((reach == 0) & (sizes < np.inf), 0, y)

        wide = sizes.max() > _WIDE_RANGE * xp.where(sizes > 0, sizes, np.inf).min()
        found = phases.when(wide, cleared, y)
        return self if found is y else self._replace(loss=loss._with(y=found))

    def on_the_host(self) -> "Problem":
        loss, x0 = phases.to_host((self.loss, self.x0))
        return self._replace(loss=loss, x0=x0)


class Stages(NamedTuple):
    """The penalties of a path one by one, as the user's function has built them."""

    each: list[PyTree]

    def stacked(self) -> PyTree:
        """One penalty whose leaves have a first axis, or this if they differ in form."""
        forms = {
            (form, *map(np.shape, leaves)) for leaves, form in map(jax.tree.flatten, self.each)
        }
        return jax.tree.map(lambda *a: np.array(a), *self.each) if len(forms) == 1 else self
