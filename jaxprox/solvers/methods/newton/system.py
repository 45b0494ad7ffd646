"""The linear system of a semismooth Newton step, from the prox's own derivative.

Let z = prox(u) with steps S, and let J be the derivative of the prox at u. The points that the prox
can reach from near u form the face of z. A move along it is J w, and Newton's w solves

    J ((1 - J) / S + H J) w = -J (grad loss + grad penalty),

whose matrix is symmetric. For the lasso, J marks the support, and this is least squares on it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    FALSE,
    TRUE,
    Carry,
    int32,
    namespace,
    noise,
    placed,
    plus_diagonal,
    positions,
    scalar,
    taken,
)
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.linearize import differentiable, linearize
from jaxprox._jax.phases import phase, select, when, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg import cholesky
from jaxprox.linalg.krylov import Map, Solved, conjugate_gradients, length
from jaxprox.solvers.methods.newton.model import Model
from jaxprox.solvers.penalised import Penalised

_MOST_DAMPING = 64
"""Many columns that are nearly alike round by up to this many times the least damping."""
_UNSEEN_SHARE = 1 / 1024
"""Each direction has a share of about 1 in the start, so a residual this short hides none."""
_MOST_SOLVES = 3


class Diagonal(NamedTuple):
    """J of a penalty that treats each entry alone."""

    slopes: Array

    def __call__(self, v: Array) -> Array:
        return self.slopes * v


class Face(NamedTuple):
    """The system above, in variables that give every entry of the loss curvature 1."""

    jacobian: Any
    steps: Array
    root: Array

    def move(self, w: Array) -> Array:
        return self.jacobian(w / self.root)

    def subgradient_move(self, w: Array) -> Array:
        """How the penalty's subgradient changes over that move."""
        v = w / self.root
        change = v - self.jacobian(v)
        # Where J is 1, a fused multiply-add would leave a rounding that passes for curvature.
        rounding = abs(change) <= 2 * float(np.finfo(w.dtype).eps) * abs(v)
        return namespace(w).where(rounding, 0, change) / self.steps

    def matrix(self, hessian: Map, damping: float) -> Map:
        def product(w: Array) -> Array:
            gradient_move = self.subgradient_move(w) + hessian(self.move(w))
            return self.jacobian(gradient_move) / self.root + damping * w

        return product


def damping(dtype: jnp.dtype) -> float:
    """Added to the matrix. Curvature below it is lost in the rounding of the rest."""
    return 8 * float(np.finfo(dtype).eps)


def linearised_prox(penalty: Penalised, z: Array, half: Array, steps: Array) -> tuple[Any, Array]:
    """J, and a subgradient of the penalty at z, which is the prox of `half`.

    The subgradient is (u - z) / S, but that difference has lost the digits which a flat direction
    needs. The prox's derivative in its step is -J times the subgradient, and restores them.
    """
    if is_eager():
        linear = functools.partial(_linearised, penalty, z, half, steps)
        return lambda v: linear(v)[0], linear(z)[1]

    def prox(pair: tuple[Array, Array]) -> Array:
        return penalty.prox(pair[0], pair[1] * steps)

    one, shrinkage = jnp.ones((), steps.dtype), half - z
    if not (penalty.traits.built_in or differentiable(prox, (half, one))):
        return linearize(lambda u: penalty.prox(u, steps), half)[1], shrinkage / steps
    derivative = jax.linearize(prox, (half, one))[1]
    restored = shrinkage - derivative((shrinkage, one))
    return lambda v: derivative((v, 0 * one)), restored / steps


@phase()
def _linearised(penalty: Penalised, z: Array, half: Array, steps: Array, v: Array) -> Carry:
    jacobian, subgradient = linearised_prox(penalty, z, half, steps)
    return jacobian(v), subgradient


class System:
    """Solves by conjugate gradients, until `factorise` has found a Cholesky factor."""

    def __init__(self, face: Face, hessian: Map, room: int) -> None:
        """A factor has `room` for that many entries that move."""
        like = face.root
        self.face, self._hessian, self._room = face, hessian, min(len(like), room)
        self.direct: Any = FALSE
        self.damping: Any = damping(like.dtype)
        self.matrix = face.matrix(hessian, self.damping)
        diagonal = isinstance(face.jacobian, Diagonal)
        self.moving = (face.jacobian.slopes if diagonal else face.jacobian(noise(like, 0))) != 0
        self.size = sums(self.moving)[0]
        self.can_factorise = TRUE if room >= len(like) else self.size <= room

    def factorise(self, wanted: Any) -> None:
        xp = namespace(self.face.root)
        like, room, least = self.face.root, self._room, self.damping

        def find() -> tuple[Array, cholesky.Cholesky]:
            index = positions(self.moving, room)
            matrix = cholesky.from_products(self.face.matrix(self._hessian, 0), like, index)
            matrix = plus_diagonal(matrix, (index == len(like)).astype(like.dtype))
            return index, cholesky.factorise(matrix, None, least, _MOST_DAMPING * least, 4)

        if wanted is False:
            return
        needed, blank = (
            wanted & self.can_factorise & (self.size > 0),
            cholesky.blank(room, like),
        )
        self._index, self._cholesky = when(needed, find, (np.zeros(room, np.int32), blank))
        self.direct = xp.isfinite(self._cholesky.factor[-1, -1])
        self.damping = xp.where(self.direct, self._cholesky.shift, least)

    def solve(self, b: Array, forcing: Any, limit: Any, radius: Array | None = None) -> Solved:
        """A factor's solve counts as one product, and may end outside the `radius`."""

        def substitute() -> Solved:
            x = placed(self._cholesky(taken(b, self._index)), self._index, len(b))
            return Solved(x, scalar(0, b.dtype), TRUE, int32(1))

        out = conjugate_gradients(
            self.matrix, b, forcing, namespace(b).where(self.direct, 0, limit), radius
        )
        return out if self.direct is FALSE else when(self.direct & (limit > 0), substitute, out)


class Probe(NamedTuple):
    """The flattest direction of a face, along which a short step can hide a large error."""

    curvature: Array
    """Relative to that of a single entry. It is 0 if it was not found, and inf if nothing moves."""
    direction: Array
    """Its scaled length is 1."""
    level: Array
    """Whether the objective may be constant along it. Only A itself can tell."""


def no_probe(x: Array, curvature: float = 0.0) -> Probe:
    return Probe(scalar(curvature, x.dtype), namespace(x).zeros_like(x), FALSE)


def probe_of(model: Model, system: System, b: Array, limit: Array) -> Probe:
    """Inverse iteration from a random start, whose solution that direction dominates."""
    face, eps, zero = system.face, model.penalty.eps, scalar(0, b.dtype)

    def invert(state: Carry) -> Carry:
        v, _, count = state
        out = system.solve(v, _UNSEEN_SHARE / length(v), limit)
        energy, squared = sums(out.x * v, (face.root * face.move(out.x)) ** 2)
        return out.x / squared**0.5, select(out.solved, energy / squared, zero), count + 1

    def again(state: Carry) -> Array:
        """A flat direction that shows at all is separated from the rest by further solves."""
        _, curvature, count = state
        return (count == 0) | ((count < _MOST_SOLVES) & (curvature > 0) & (curvature < eps**0.5))

    start = face.jacobian(noise(b, 1) * face.root) / face.root
    v, curvature, _ = while_loop(again, invert, (start, zero, int32(0)))
    direction = face.move(v)
    bend, slope, b_squared = sums(direction * face.subgradient_move(v), b * v, b**2)
    level = (curvature > 0) & (curvature < eps**0.5) & (abs(bend) <= (32 * eps) ** 2)
    level &= abs(slope) <= 16 * eps * (model.residual + b_squared**0.5)
    curvature = select(curvature > 2 * system.damping, curvature - system.damping, zero)
    return select(system.size > 0, Probe(curvature, direction, level), no_probe(b, np.inf))
