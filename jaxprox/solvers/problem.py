"""A loss and a penalty as functions of one real vector, which is what the engine works on."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.reductions import maxima
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees

Map = Callable[[Array], Array]


class Penalised:
    """A penalty as a function of one real vector."""

    def __init__(self, penalty: PyTree, like: PyTree) -> None:
        self.penalty, self.coordinates = penalty, Coordinates(like)
        self.dtype = self.coordinates.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.eta = trees.weak_convexity(penalty, self.dtype)
        self._free: Array | None = None

    @property
    def can_hold_zeros(self) -> bool:
        return all(p._allows_working_sets for p in trees.listed(self.penalty))

    @property
    def separable(self) -> bool:
        return all(p._separates_rows for p in trees.listed(self.penalty))

    @property
    def curved(self) -> bool:
        """Whether the penalty is one of norms, as it is of complex entries."""
        return self.coordinates.complex or any(p._curved for p in trees.listed(self.penalty))

    def within(self, free: Array) -> Self:
        """The problem in the entries marked `free`, with the others held at zero."""
        other = copy.copy(self)
        other._free = free if self._free is None else free & self._free
        return other

    def prox(self, half: Array, steps: Array) -> Array:
        c = self.coordinates
        out = trees.scaled_prox(self.penalty, c.tree(self._held(half)), c.real_tree(steps))
        return self._held(c.flat(out))

    def _held(self, v: Array) -> Array:
        return v if self._free is None else jnp.where(self._free, v, 0)

    def penalty_value(self, x: Array) -> Array:
        return trees.value(self.penalty, self.coordinates.tree(x))

    def steps(self, diagonal: Array) -> Array:
        """One over the curvature, shortened where the penalty couples entries."""
        c = self.coordinates
        return c.flat(trees.shared_steps(self.penalty, c.real_tree(1 / diagonal)))

    def positive(self, diagonal: Array) -> Array:
        """An entry that has no curvature can take any scale, so it takes the largest."""
        (largest,) = maxima(diagonal)
        return jnp.where(diagonal == 0, jnp.where(largest > 0, largest, 1), diagonal)


class Problem(Penalised):
    def __init__(self, objective: Objective, penalty: PyTree, like: PyTree) -> None:
        super().__init__(penalty, like)
        self.objective = objective

    def model(self, x: Array, least_diagonal: Array) -> "Model":
        c = self.coordinates
        near = self.objective.expand(c.tree(x))
        gradient, diagonal = c.flat(near.gradient), c.flat(near.diagonal)
        if not self.objective.quadratic:
            diagonal = jnp.where(jnp.isfinite(diagonal), diagonal, 0)
            diagonal = jnp.maximum(diagonal, least_diagonal)
        scales = self.positive(diagonal)
        root, steps = jnp.sqrt(scales), self.steps(scales)
        size, most, longest, widest = maxima(
            jnp.maximum(jnp.abs(root * x), jnp.abs(gradient / root)),
            1 / root,
            steps,
            1 / (scales * steps),
        )
        unit = jnp.where(size < jnp.finfo(size.dtype).tiny, 1, size)

        def evaluate(new: Array) -> tuple[Array | None, Array]:
            value, gradient = near.evaluate(c.tree(new))
            return None if value is None else value * (1 / unit) * (1 / unit), c.flat(gradient)

        return Model(
            near.value * (1 / unit) * (1 / unit),
            gradient,
            diagonal,
            root,
            1 / most,
            steps,
            longest,
            widest,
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
    least_root: Array
    steps: Array
    longest_step: Array
    widest_factor: Array
    """The factor on the steps that suits the flattest entry. It is 1 unless they are shared."""
    unit: Array
    """It is not finite if x or the loss is not."""
    residual: Array
    evaluate: Callable[[Array], tuple[Array | None, Array]]
    hessian: Callable[[Array], Map]
    exact_hessian: Callable[[Array], Map]

    def work(self, gradient: Array, move: Array) -> Array:
        """The terms of their inner product, which is a change of value."""
        return (gradient * (1 / self.unit)) * (move * (1 / self.unit))

    def in_units(self, value: Array) -> Array:
        return value * (1 / self.unit) * (1 / self.unit)

    def raw(self, move: Array) -> Array:
        """The move in the user's units, up to a factor that is the same for all entries."""
        return move * (self.least_root / self.unit)

    def scaled(self, move: Array) -> Array:
        return move * self.root / self.unit


class Point(NamedTuple):
    """An output of the prox, with the loss there."""

    x: Array
    half: Array
    """The input of the prox."""
    value: Array | None
    """None for a quadratic loss, whose changes the gradients give exactly."""
    gradient: Array
