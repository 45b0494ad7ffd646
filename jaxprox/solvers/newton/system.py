"""The linear system of a semismooth Newton step, from the prox's own derivative.

Let z = prox(u) with steps S, and let J be the derivative of the prox at u. The points that the prox
can reach from near u form the face of z. A move along it is J w, and Newton's w solves

    J ((1 - J) / S + H J) w = -J (grad loss + grad penalty),

whose matrix is symmetric. For the lasso, J marks the support, and this is least squares on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._arrays import noise, positions
from jaxprox._jax.linearize import differentiable, linearize
from jaxprox._jax.phases import when
from jaxprox._jax.reductions import sums
from jaxprox.linalg import cholesky
from jaxprox.linalg.krylov import Map, Solved, conjugate_gradients
from jaxprox.solvers.penalised import Penalised

_MOST_DAMPING = 64
"""Many columns that are nearly alike round by up to this many times the least damping."""


class Face(NamedTuple):
    """The system above, in variables that give every entry of the loss curvature 1."""

    jacobian: Map
    steps: Array
    root: Array

    def move(self, w: Array) -> Array:
        return self.jacobian(w / self.root)

    def subgradient_move(self, w: Array) -> Array:
        """How the penalty's subgradient changes over that move."""
        v = w / self.root
        change = v - self.jacobian(v)
        # Where J is 1, a fused multiply-add would leave a rounding that passes for curvature.
        rounding = jnp.abs(change) <= 2 * float(jnp.finfo(w.dtype).eps) * jnp.abs(v)
        return jnp.where(rounding, 0, change) / self.steps

    def matrix(self, hessian: Map, damping: float) -> Map:
        def product(w: Array) -> Array:
            gradient_move = self.subgradient_move(w) + hessian(self.move(w))
            return self.jacobian(gradient_move) / self.root + damping * w

        return product


def damping(dtype: jnp.dtype) -> float:
    """Added to the matrix. Curvature below it is lost in the rounding of the rest."""
    return 8 * float(jnp.finfo(dtype).eps)


def linearised_prox(penalty: Penalised, z: Array, half: Array, steps: Array) -> tuple[Map, Array]:
    """J, and a subgradient of the penalty at z, which is the prox of `half`.

    The subgradient is (u - z) / S, but that difference has lost the digits which a flat direction
    needs. The prox's derivative in its step is -J times the subgradient, and restores them.
    """

    def prox(pair: tuple[Array, Array]) -> Array:
        return penalty.prox(pair[0], pair[1] * steps)

    one, shrinkage = jnp.ones((), steps.dtype), half - z
    if not (penalty.is_built_in or differentiable(prox, (half, one))):
        return linearize(lambda u: penalty.prox(u, steps), half)[1], shrinkage / steps
    derivative = jax.linearize(prox, (half, one))[1]
    restored = shrinkage - derivative((shrinkage, one))
    return lambda v: derivative((v, 0 * one)), restored / steps


class System:
    """Solves by a Cholesky factor if asked to, at most `room` entries move, and there is one.

    Otherwise it solves by conjugate gradients.
    """

    def __init__(self, face: Face, hessian: Map, factorise: Array | bool, room: int) -> None:
        like, least = face.root, damping(face.root.dtype)
        self.matrix, room = face.matrix(hessian, least), min(len(like), room)
        self.moving = face.jacobian(noise(like, 0)) != 0
        self.size = sums(self.moving)[0]
        self.can_factorise = room == len(like) or self.size <= room
        self.direct: Array | bool = False
        self.damping: Array | float = least
        if factorise is False:
            return

        def find() -> tuple[Array, cholesky.Cholesky]:
            index = positions(self.moving, room)
            matrix = cholesky.from_products(face.matrix(hessian, 0.0), like, index)
            matrix += jnp.diag(index == len(like)).astype(like.dtype)
            return index, cholesky.factorise(matrix, ones, least, _MOST_DAMPING * least, 4)

        ones = jnp.ones(room, like.dtype)
        none = cholesky.Cholesky(ones, jnp.full((room, room), jnp.nan, like.dtype), ones[0])
        nothing = jnp.zeros(room, jnp.int32), none
        self._index, self._cholesky = when(factorise & self.can_factorise, find, nothing)
        self.direct = jnp.isfinite(self._cholesky.factor[-1, -1])
        self.damping = jnp.where(self.direct, self._cholesky.shift, least)

    def solve(
        self, b: Array, forcing: Array | float, limit: Array | int, radius: Array | None = None
    ) -> Solved:
        """A factor's solve counts as one product, and may end outside the `radius`."""

        def substitute() -> Solved:
            part = self._cholesky(b.at[self._index].get(mode="fill", fill_value=0))
            x = jnp.zeros_like(b).at[self._index].set(part, mode="drop")
            return Solved(x, jnp.zeros((), b.dtype), jnp.bool(True), jnp.int32(1))

        out = conjugate_gradients(self.matrix, b, forcing, jnp.where(self.direct, 0, limit), radius)
        return out if self.direct is False else when(self.direct & (limit > 0), substitute, out)
