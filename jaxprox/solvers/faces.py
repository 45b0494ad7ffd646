"""The linear system of a semismooth Newton step, from the prox's own derivative.

Let z = prox(u) with steps S, and let J be the derivative of the prox at u. The points that the prox
can reach from near u form the face of z. A move along it is J w, and Newton's w solves

    J ((1 - J) / S + H J) w = -J (grad loss + grad penalty),

whose matrix is symmetric. For the lasso, J marks the support, and this is least squares on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import mapped, when
from jaxprox._jax.factorise import in_turn, solve_factored
from jaxprox._jax.linearize import differentiable, linearize
from jaxprox._jax.reductions import sums
from jaxprox._linalg import noise, positions
from jaxprox.solvers.krylov import Map, Solved, conjugate_gradients
from jaxprox.solvers.problem import Penalised, Point

LARGEST_FACTORISED = 256
_COLUMNS_AT_ONCE = 16
_MOST_DAMPING = 64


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


def linearised_prox(problem: Penalised, z: Point, steps: Array) -> tuple[Map, Array]:
    """J, and a subgradient of the penalty at z.

    The subgradient is (u - z) / S, but that difference has lost the digits which a flat direction
    needs. The prox's derivative in its step is -J times the subgradient, and restores them.
    """

    def prox(pair: tuple[Array, Array]) -> Array:
        return problem.prox(pair[0], pair[1] * steps)

    one, shrinkage = jnp.ones((), steps.dtype), z.half - z.x
    if not differentiable(prox, (z.half, one)):
        return linearize(lambda u: problem.prox(u, steps), z.half)[1], shrinkage / steps
    derivative = jax.linearize(prox, (z.half, one))[1]
    restored = shrinkage - derivative((shrinkage, one))
    return lambda v: derivative((v, 0 * one)), restored / steps


class System:
    """Solves by conjugate gradients, or by a Cholesky factor where they have proved slow."""

    def __init__(self, face: Face, hessian: Map, factorise: Array) -> None:
        like = face.root
        self.matrix = face.matrix(hessian, damping(like.dtype))
        self.moving = face.jacobian(noise(like, 0)) != 0
        self.size = sums(self.moving)[0]
        self._room = min(len(like), LARGEST_FACTORISED)
        self.can_factorise = self.size <= self._room
        self._wanted, least = (
            factorise & self.can_factorise,
            jnp.full((), damping(like.dtype), like.dtype),
        )
        nothing = (
            jnp.zeros(self._room, jnp.int32),
            jnp.full((self._room,) * 2, jnp.nan, like.dtype),
            least,
        )
        self._index, self._factor, used = when(self._wanted, lambda: self._cholesky(least), nothing)
        self.direct = jnp.isfinite(self._factor[-1, -1])
        self.damping = jnp.where(self.direct, used, least)

    def solve(self, b: Array, target: Array, limit: Array, radius: Array) -> Solved:
        out = conjugate_gradients(self.matrix, b, target, jnp.where(self.direct, 0, limit), radius)
        return when(self.direct & (limit > 0), lambda: self._substitute(b), out)

    def _cholesky(self, least: Array) -> tuple[Array, Array, Array]:
        n, room = len(self.moving), self._room
        at_once = min(room, _COLUMNS_AT_ONCE)
        entries, index = jnp.arange(n, dtype=jnp.int32), positions(self.moving, room)

        def column(j: Array) -> Array:
            return (
                self.matrix((entries == j).astype(least.dtype))
                .at[index]
                .get(mode="fill", fill_value=0)
            )

        def fill(i: Array, out: Array) -> Array:
            columns = mapped(column, lax.dynamic_slice_in_dim(index, i * at_once, at_once))
            return lax.dynamic_update_slice_in_dim(out, columns, i * at_once, 0)

        count = jnp.where(self._wanted, (self.size + at_once - 1) // at_once, 0)
        matrix = lax.fori_loop(0, count, fill, jnp.zeros((room, room), least.dtype))

        def factorise(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = 4 * state[1]
            shifted = matrix + jnp.diag(jnp.where(index == n, 1, shift - least))
            return in_turn(lax.linalg.cholesky, shifted), shift

        def failed(state: tuple[Array, Array]) -> Array:
            """Many columns that are nearly alike round by more than the least damping."""
            return jnp.isnan(state[0][-1, -1]) & (state[1] < _MOST_DAMPING * least) & self._wanted

        return index, *lax.while_loop(
            failed, factorise, (jnp.full_like(matrix, jnp.nan), least / 4)
        )

    def _substitute(self, b: Array) -> Solved:
        part = b.at[self._index].get(mode="fill", fill_value=0)
        part = solve_factored(self._factor, part)
        x = jnp.zeros_like(b).at[self._index].set(part, mode="drop")
        return Solved(x, jnp.zeros((), b.dtype), jnp.int32(1))
