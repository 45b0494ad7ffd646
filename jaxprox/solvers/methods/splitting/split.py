"""loss(x) + penalty(z) with z = L x, as functions of two real vectors.

At a solution, a multiplier y is a subgradient of the penalty at z, and grad loss(x) + L^T y = 0.
Both solvers work on the augmented Lagrangian, whose coupling weighs each entry of (L x - z)^2 / 2.
"""

import copy
import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import noise, peak
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import each, phase
from jaxprox.linalg.krylov import Map
from jaxprox.linalg.matrices import Dense
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.penalties import trees
from jaxprox.solvers.penalised import Penalised, unwrapped
from jaxprox.solvers.transforms import Transform

SMALL = 512
"""The most real unknowns for which Newton steps are quicker than ADMM, with a dense factor."""
_MARGIN = 8.0
"""The coupling stays this far above the penalty's weak convexity."""
_ROUNDINGS = 16
_LEAST_CURVATURE = 1 / 64
"""Relative to the mean. A level that the loss hardly sees could be far larger than x."""


class Iterate(NamedTuple):
    x: Array
    z: Array
    y: Array
    coupling: Array
    """For each array of z, a factor on the `Metric`'s weights."""
    steps: Array
    status: Array
    residual: Array


class Split:
    def __init__(
        self,
        objective: Objective,
        penalty: PyTree,
        transform: Transform,
        x: PyTree,
        small: bool = False,
        width: int | None = None,
    ) -> None:
        self.objective, self.like, self.coordinates = objective, x, Coordinates(x)
        self.operator = transform.operator(x)
        self.outputs, self.differences = transform.function.program.shapes, transform.differences
        self.xp, self.penalised = np if is_eager() else jnp, Penalised.of(penalty, self.outputs)
        self.etas = _etas(self.penalised)
        """The penalty's weak convexity, for each array of z."""
        self.dtype, self.eps = self.penalised.coordinates.dtype, self.penalised.eps
        self.has_dense_matrix = isinstance(objective.matrix, Dense)
        self.small = small
        """Whether the method of multipliers solves it, which may factorise. If not, ADMM does."""
        self.width = width
        """That of the band which that method factorises, if it is known to have one."""
        self.is_dense = small and (width is None or self.coordinates.size <= SMALL)
        """Whether a dense factor is cheap."""
        self.level: Array | float = 0.0
        """What has been taken off x."""

    def about(self, level: Array) -> Self:
        """The problem in x less a level that L does not see."""
        other = copy.copy(self)
        other.level = level
        if self.objective.quadratic:
            other.objective = self.objective.about(self.coordinates.tree(level))
        return other

    def under(self, penalty: PyTree) -> Self:
        other = copy.copy(self)
        other.penalised = Penalised.of(penalty, self.outputs)
        other.etas = _etas(other.penalised)
        return other

    def tamed(self, reach: Array) -> Self:
        """For measuring sizes: an outlier's own loss is large, and says nothing about x."""
        other, penalised = copy.copy(self), self.penalised
        other.penalised = dataclasses.replace(
            penalised, penalty=trees.tamed(penalised.penalty, reach)
        )
        return other

    def gradient(self, x: Array) -> Array:
        return self.coordinates.flat(self.objective.gradient(self._argument(x)))

    def expand(self, x: Array) -> Expansion:
        return self.objective.expand(self._argument(x))

    def _argument(self, x: Array) -> PyTree:
        return self.coordinates.tree(x if self.objective.quadratic else x + self.level)

    def values(self, z: Array) -> Array:
        """The penalty, for each array of z. The first array of a group has the group's."""
        return _values(self.penalised, z)

    def transform(self, x: Array) -> Array:
        return self.penalised.coordinates.flat(self.operator.predict(self.coordinates.tree(x)))

    def times(self, v: Array) -> Array:
        """The same without the offset that a user's function may have."""
        return self.penalised.coordinates.flat(self.operator.times(self.coordinates.tree(v)))

    def adjoint(self, y: Array) -> Array:
        return self.coordinates.flat(
            self.operator.adjoint_times(self.penalised.coordinates.tree(y))
        )

    def hessian(self, x: Array) -> Map:
        return self.coordinates.wrap(self.objective.hessian(self.expand(x)))

    def parts(self, v: Array) -> list[Array]:
        """A vector like z, cut into its arrays."""
        return self.penalised.coordinates.parts(v)

    def for_each_entry(self, per_part: Array) -> Array:
        xp = self.xp
        sizes = self.penalised.coordinates.sizes
        return xp.concatenate([xp.full(n, per_part[i]) for i, n in enumerate(sizes)])

    def admissible(self, couplings: Array) -> Array:
        """They are raised until the prox is continuous, and the entries that it couples agree."""
        xp = self.xp
        least = _MARGIN * self.for_each_entry(xp.where(self.etas < np.inf, self.etas, 0))
        return 1 / self.penalised.steps(xp.maximum(couplings, least))


@phase()
def _values(penalised: Penalised, z: Array) -> Array:
    def one(penalty: PyTree, part: PyTree) -> PyTree:
        return [trees.value(penalty, part), *[zero] * (len(jax.tree.leaves(part)) - 1)]

    zero, penalty = jnp.zeros((), z.dtype), unwrapped(penalised.penalty)
    found = trees.map_penalised(one, lambda _: zero, penalty, penalised.coordinates.tree(z))
    return jnp.stack(jax.tree.leaves(found))


@phase()
def _etas(penalised: Penalised) -> Array:
    def one(penalty: PyTree, part: PyTree) -> PyTree:
        return jax.tree.map(lambda _: trees.weak_convexity(penalty, c.dtype), part)

    c, penalty = penalised.coordinates, unwrapped(penalised.penalty)
    found = trees.map_penalised(one, lambda _: jnp.zeros((), c.dtype), penalty, c.like)
    return jnp.stack(jax.tree.leaves(found))


def baseline(problem: Split) -> tuple[Array, Array]:
    """The level that L does not see, such as 300 K under differences, and the start less its own.

    It would cost digits, and loosen every relative test. Channels may differ in it.
    """
    xp = problem.xp
    c, like = problem.coordinates, problem.like
    x = c.flat(like)
    if not getattr(like, "ndim", 0):
        return 0 * x, x
    probe = noise(x, 0)

    def level_of(v: Array, separate: Array) -> Array:
        a = c.tree(v)
        for axis in range(a.ndim):
            a = xp.where(separate[axis], a, a.mean(axis, keepdims=True))
        return c.flat(a)

    def response(v: Array) -> Array:
        return peak(problem.times(v)) / peak(v)

    axes = np.r_[np.eye(like.ndim), np.ones((1, like.ndim))] > 0
    responses = each(lambda separate: response(level_of(probe, separate)), axes)
    rounding = _ROUNDINGS * problem.eps * responses[-1]
    separate = responses[:-1] <= rounding
    ones, typical = each(problem.hessian(x), xp.stack([1 + 0 * x, probe]))
    vectors = xp.stack([x, ones, problem.gradient(x), probe])
    own, curvature, slope, sample = each(lambda v: level_of(v, separate), vectors)
    firm = curvature > _LEAST_CURVATURE * (typical * probe).mean()
    move = xp.where(firm, -slope / curvature, 0)
    before, after = each(lambda v: problem.expand(v).value, xp.stack([x, x + move]))
    level, unseen = own + xp.where(after < before, move, 0), response(sample) <= rounding
    return xp.where(unseen, level, 0), xp.where(unseen, x - own, x)
