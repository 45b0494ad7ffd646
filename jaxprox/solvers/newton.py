"""The semismooth Newton step, from the prox's own derivative.

Let z = prox(u) with steps S, and let J be the derivative of the prox at u. The points that the prox
can reach from near u form the face of z. A move along it is J w, and Newton's w solves

    J ((1 - J) / S + H J) w = -J (grad loss + grad penalty),

whose matrix is symmetric. For the lasso, J marks the support, and this is least squares on it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.factorise import in_turn
from jaxprox._jax.linearize import differentiable, linearize
from jaxprox._linalg import noise, select
from jaxprox.solvers.krylov import Map, Solved, conjugate_gradients
from jaxprox.solvers.problem import Model, Problem

LARGEST_FACTORISED = 256
_COLUMNS_AT_ONCE = 16
_MOST_BISECTIONS = 40


class Face(NamedTuple):
    """The system above, in variables that give every entry of the loss curvature 1."""

    jacobian: Map
    steps: Array
    root: Array

    def move(self, w: Array) -> Array:
        return self.jacobian(w / self.root)

    def matrix(self, hessian: Map, damping: float) -> Map:
        def product(w: Array) -> Array:
            move = self.move(w)
            bend = (w / self.root - move) / self.steps + hessian(move)
            return self.jacobian(bend) / self.root + damping * w

        return product


def damping(dtype: jnp.dtype) -> float:
    """Added to the matrix. Curvature below it is lost in the rounding of the rest."""
    return 8 * float(jnp.finfo(dtype).eps)


def linearised_prox(
    problem: Problem, half: Array, steps: Array, gradient: Array
) -> tuple[Map, Array]:
    """J, and the right side of the system.

    The penalty's gradient is (u - z) / S, but that difference has lost the digits which a flat
    direction needs. The prox's derivative in its step is -J times that gradient, with none lost.
    """

    def prox(pair: tuple[Array, Array]) -> Array:
        return problem.prox(pair[0], pair[1] * steps)

    one = jnp.ones((), half.dtype)
    if differentiable(prox, (half, one)):
        derivative = jax.linearize(prox, (half, one))[1]
        return lambda v: derivative((v, 0 * one)), derivative((-steps * gradient, one)) / steps
    z, jacobian = linearize(lambda u: problem.prox(u, steps), half)
    return jacobian, jacobian((z - half) / steps - gradient)


class System:
    """Solves by conjugate gradients, or by a Cholesky factor where they have proved slow."""

    def __init__(self, face: Face, hessian: Map, factorise: Array) -> None:
        like = face.root
        self.matrix = face.matrix(hessian, damping(like.dtype))
        self._moving = face.jacobian(noise(like, 0)) != 0
        self.size = self._moving.sum(dtype=jnp.int32)
        self._room = min(len(like), LARGEST_FACTORISED)
        self.can_factorise = self.size <= self._room
        nothing = jnp.zeros(self._room, jnp.int32), jnp.full((self._room,) * 2, jnp.nan, like.dtype)
        self._wanted = factorise & self.can_factorise
        self._index, self._factor = when(self._wanted, lambda: self._cholesky(like), nothing)
        self._direct = jnp.isfinite(self._factor[-1, -1])

    def solve(self, b: Array, target: Array, limit: Array, radius: Array) -> Solved:
        out = conjugate_gradients(self.matrix, b, target, jnp.where(self._direct, 0, limit), radius)
        return when(self._direct & (limit > 0), lambda: self._substitute(b), out)

    def _cholesky(self, like: Array) -> tuple[Array, Array]:
        n, room = len(like), self._room
        at_once = min(room, _COLUMNS_AT_ONCE)
        places = jnp.where(self._moving, jnp.cumsum(self._moving, dtype=jnp.int32) - 1, room)
        entries = jnp.arange(n, dtype=jnp.int32)
        index = jnp.full(room, n, jnp.int32).at[places].set(entries, mode="drop")

        def column(j: Array) -> Array:
            return (
                self.matrix((entries == j).astype(like.dtype))
                .at[index]
                .get(mode="fill", fill_value=0)
            )

        def fill(i: Array, out: Array) -> Array:
            columns = jax.vmap(column)(lax.dynamic_slice_in_dim(index, i * at_once, at_once))
            return lax.dynamic_update_slice_in_dim(out, columns, i * at_once, 0)

        count = jnp.where(self._wanted, (self.size + at_once - 1) // at_once, 0)
        matrix = lax.fori_loop(0, count, fill, jnp.zeros((room, room), like.dtype))
        matrix += jnp.diag((index == n).astype(like.dtype))
        return index, in_turn(lax.linalg.cholesky, matrix)

    def _substitute(self, b: Array) -> Solved:
        part = b.at[self._index].get(mode="fill", fill_value=0)
        part = in_turn(_cholesky_solve, self._factor, part)
        x = jnp.zeros_like(b).at[self._index].set(part, mode="drop")
        return Solved(x, jnp.zeros((), b.dtype), jnp.int32(1))


def _cholesky_solve(factor: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), b)


def search(
    problem: Problem,
    model: Model,
    z: Array,
    half: Array,
    steps: Array,
    move: Array,
    target: Array,
    slope: Array,
    curvature: Array,
) -> tuple[Array, Array, Array]:
    """Moves the prox's input from `half` towards `target`, and stops where that no longer pays.

    The output follows `z + t * move` until an entry reaches a kink of the penalty, such as zero.
    Its lag from there on measures the penalty's resistance. Returns t, the input and the output.
    """

    def at(t: Array) -> tuple[Array, Array, Array]:
        u = half + t * (target - half)
        x = problem.prox(u, steps)
        lag = z + t * move - x
        rounding = 8 * problem.eps * (jnp.abs(u) + jnp.abs(half)) * jnp.sign(move)
        resistance = jnp.maximum(model.pair((lag - rounding) / steps, move), 0)
        return u, x, resistance + jnp.minimum(t * curvature - slope, 0)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, u, x, rate, count = state
        t = jnp.where(count == 0, 1, jnp.where(low == 0, high / 4, (low + high) / 2))
        new = at(t)
        beyond = ~(new[2] <= 0) | (count == 0)
        high, u, x, rate = select(beyond, (t, *new), (high, u, x, rate))
        return jnp.where(beyond, low, t), high, u, x, rate, count + 1

    def wasteful(state: tuple[Array, ...]) -> Array:
        """Whether going past the minimum may cost more than a share of what reaching it gains."""
        low, high, _, _, rate, count = state
        return ~(rate * (high - low) <= low * slope / 8) & (count < _MOST_BISECTIONS)

    zero = jnp.zeros_like(slope)
    start = zero, zero + 1, half, z, zero + jnp.inf, jnp.int32(0)
    return lax.while_loop(wasteful, halve, start)[1:4]
