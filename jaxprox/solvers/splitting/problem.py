"""loss(x) + penalty(z) with z = L x, as functions of two real vectors.

At a solution, a multiplier y is a subgradient of the penalty at z, and grad loss(x) + L^T y = 0.
Both solvers work on the augmented Lagrangian, whose coupling weighs each entry of (L x - z)^2 / 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.tracing import Traced
from jaxprox._linalg import norm
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees
from jaxprox.solvers.krylov import Map
from jaxprox.solvers.problem import Penalised
from jaxprox.solvers.splitting import transforms

_MOST_FACTORISED = 512


def is_small(x: PyTree) -> bool:
    """Whether Newton's method solves for this unknown. If not, ADMM does."""
    return Coordinates(x).size <= _MOST_FACTORISED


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
    def __init__(self, objective: Objective, penalty: PyTree, transform: Traced, x: PyTree) -> None:
        self.objective, self.like, self.coordinates = objective, x, Coordinates(x)
        self.operator = transforms.operator(transform, x)
        self.outputs = transform.program.shapes
        self.penalised = Penalised(penalty, self.outputs)
        self.dtype, self.eps = self.penalised.dtype, self.penalised.eps
        self.gradient = self.coordinates.wrap(objective.gradient)
        self.small = is_small(x)

    def transform(self, x: Array) -> Array:
        return self.penalised.coordinates.flat(self.operator.predict(self.coordinates.tree(x)))

    def times(self, v: Array) -> Array:
        """The same without the offset that a user's function may have."""
        return self.penalised.coordinates.flat(self.operator.times(self.coordinates.tree(v)))

    def adjoint(self, y: Array) -> Array:
        return self.coordinates.flat(self.operator.adjoint_times(self.penalised.coordinates.tree(y)))

    def hessian(self, x: Array) -> Map:
        x = self.coordinates.tree(x)
        return self.coordinates.wrap(self.objective.expand(x).exact_hessian(x))

    def parts(self, v: Array) -> list[Array]:
        """A vector like z, cut into its arrays."""
        return self.penalised.coordinates.parts(v)

    def for_each_entry(self, per_part: Array) -> Array:
        sizes = self.penalised.coordinates.sizes
        return jnp.concatenate([jnp.full(n, per_part[i]) for i, n in enumerate(sizes)])

    @property
    def etas(self) -> Array:
        """The penalty's weak convexity, for each array of z."""

        def one(penalty: PyTree, part: PyTree) -> PyTree:
            return jax.tree.map(lambda _: trees.weak_convexity(penalty, self.dtype), part)

        zero = jnp.zeros((), self.dtype)
        found = trees.map_penalised(one, lambda _: zero, self.penalised.penalty, self.outputs)
        return jnp.stack(jax.tree.leaves(found))


class Ruler(NamedTuple):
    """Measures a move against x, both in the user's units and with the columns scaled alike."""

    root: Array
    raw_size: Array
    size: Array

    def relative(self, move: Array) -> Array:
        lengths = jnp.stack([norm(move), norm(self.root * move)])
        return jnp.where(lengths == 0, 0, lengths / jnp.stack([self.raw_size, self.size])).max()

    def of_residual(self, weights: Array, residual: Array) -> Array:
        """The same for L x - z."""
        length = norm(jnp.sqrt(weights) * residual)
        return jnp.where(length == 0, 0, length / self.size)


def ruler(x: Array, gradient: Array, diagonal: Array) -> Ruler:
    """Where the penalty holds x at zero, the step that the loss asks for gives the size."""
    root = jnp.sqrt(diagonal)
    pull = norm(gradient / root) / 64
    return Ruler(root, jnp.maximum(norm(x), pull / root.max()), jnp.maximum(norm(root * x), pull))
