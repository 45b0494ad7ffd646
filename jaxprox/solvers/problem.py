"""A loss and a penalty as functions of one real vector, which is what the engine works on."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._linalg import unit_of
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees

Map = Callable[[Array], Array]


class Problem:
    def __init__(self, objective: Objective, penalty: PyTree, like: PyTree) -> None:
        self.objective, self.penalty, self.coordinates = objective, penalty, Coordinates(like)
        self.dtype = self.coordinates.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.eta = trees.weak_convexity(penalty, self.dtype)
        self._free: Array | None = None

    def restricted(self, objective: Objective, free: Array) -> Self:
        """The problem in the entries marked `free`, with the others held at zero."""
        other = copy.copy(self)
        other.objective, other._free = objective, free
        return other

    def prox(self, half: Array, steps: Array) -> Array:
        c = self.coordinates
        out = c.flat(trees.scaled_prox(self.penalty, c.tree(half), c.real_tree(steps)))
        return out if self._free is None else jnp.where(self._free, out, 0)

    def penalty_value(self, x: Array) -> Array:
        return trees.value(self.penalty, self.coordinates.tree(x))

    def steps(self, diagonal: Array) -> Array:
        """One over the curvature, shortened where the penalty couples entries."""
        c = self.coordinates
        return c.flat(trees.shared_steps(self.penalty, c.real_tree(1 / diagonal)))

    def positive(self, diagonal: Array) -> Array:
        """An entry that has no curvature can take any scale, so it takes the largest."""
        largest = diagonal.max()
        return jnp.where(diagonal == 0, jnp.where(largest > 0, largest, 1), diagonal)

    def model(self, x: Array, least_diagonal: Array) -> "Model":
        c = self.coordinates
        near = self.objective.expand(c.tree(x))
        gradient, diagonal = c.flat(near.gradient), c.flat(near.diagonal)
        if not self.objective.quadratic:
            diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
            diagonal = jnp.maximum(diagonal, least_diagonal)
        scales = self.positive(diagonal)
        root = jnp.sqrt(scales)
        unit = unit_of(jnp.maximum(jnp.abs(root * x), jnp.abs(gradient / root)))

        def evaluate(new: Array) -> tuple[Array | None, Array]:
            value, gradient = near.evaluate(c.tree(new))
            return None if value is None else value / unit / unit, c.flat(gradient)

        return Model(
            near.value / unit / unit,
            gradient,
            diagonal,
            root,
            self.steps(scales),
            unit,
            near.residual / unit,
            evaluate,
            lambda x: c.wrap(near.hessian(c.tree(x))),
            lambda x: c.wrap(near.exact_hessian(c.tree(x))),
        )


class Model(NamedTuple):
    """An `Expansion` on the vector. Values and lengths are in units that keep squares in range."""

    value: Array
    gradient: Array
    diagonal: Array
    root: Array
    """The root of the diagonal, made positive. Times it, each entry of x has curvature 1."""
    steps: Array
    unit: Array
    residual: Array
    evaluate: Callable[[Array], tuple[Array | None, Array]]
    hessian: Callable[[Array], Map]
    exact_hessian: Callable[[Array], Map]

    def pair(self, gradient: Array, move: Array) -> Array:
        """Their inner product, which is a change of value."""
        return ((gradient * (1 / self.unit)) * (move * (1 / self.unit))).sum()

    def scaled(self, move: Array) -> Array:
        return move * self.root * (1 / self.unit)


class Point(NamedTuple):
    """An output of the prox, with the loss there."""

    x: Array
    half: Array
    """The input of the prox."""
    value: Array
    gradient: Array


def arrive(model: Model, origin: Point, x: Array, half: Array) -> Point:
    value, gradient = model.evaluate(x)
    if value is None:  # For a quadratic, the trapezoid rule is exact.
        value = origin.value + model.pair(origin.gradient + gradient, x - origin.x) / 2
    return Point(x, half, value, gradient)
