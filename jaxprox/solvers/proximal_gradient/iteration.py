"""The plain iteration with one fixed step, and its stopping rule.

A short move does not mean that the limit is near, since a slow crawl makes short moves too. The
distance is the move times the norm of (1 - T')^-1, where T is the iteration's map. That norm is
measured by solving for a random right side, which finds flat directions that the moves hide.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import when
from jaxprox._jax.linearize import linearize
from jaxprox.linalg import krylov
from jaxprox.solvers.guarantees import momentum
from jaxprox.solvers.solution import RUNNING, Status, concluded, first_that_holds, tolerable

Map = Callable[[PyTree], PyTree]

_BLOW_UP = 1e3
_FIRST_GUESS = 8.0
_LONGEST_SOLVE = 2000


class Iteration(NamedTuple):
    """x <- shrink(x - step * gradient(x))."""

    gradient: Map
    shrink: Map
    step: Array

    # Folding the step into a Gram matrix is no faster, and gives a swept step a matrix per lane.
    def forward(self, x: PyTree) -> PyTree:
        return _arrays.add_scaled(x, -self.step, self.gradient(x))

    def update(self, x: PyTree) -> PyTree:
        return self.shrink(self.forward(x))

    def linearised(self, x: PyTree) -> krylov.Map:
        """1 - T' on flat vectors, arranged so that a small curvature does not cancel."""
        gradient, hessian = linearize(self.gradient, x)
        jacobian = linearize(self.shrink, _arrays.add_scaled(x, -self.step, gradient))[1]

        def product(v: PyTree) -> PyTree:
            curvature_term = jacobian(_arrays.scaled(self.step, hessian(v)))
            return optax.tree.add(optax.tree.sub(v, jacobian(v)), curvature_term)

        return Coordinates(x).wrap(product)

    def amplification(self, x: PyTree, needed: Array) -> Array:
        """The distance to the limit over the move, at worst. It is inf if it cannot be found."""

        def estimate() -> Array:
            matrix, like = self.linearised(x), Coordinates(x).flat(x)
            target, limit = len(like) ** -0.5 / 4096, jnp.where(needed, _LONGEST_SOLVE, 0)

            def invert(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                v = state[0] / krylov.length(state[0])
                out = krylov.bicgstab(matrix, v, target, jnp.where(state[1], limit, 0))
                return out.x, state[1] & (out.residual <= target)

            v, solved = lax.fori_loop(0, 2, invert, (_arrays.noise(like, 0), jnp.bool(True)))
            return jnp.where(solved, jnp.maximum(krylov.length(v), 1), jnp.inf)

        return when(needed, estimate, jnp.full_like(self.step, jnp.inf))


class Outcome(NamedTuple):
    x: PyTree
    half: PyTree
    status: Array
    steps: Array
    residual: Array
    """The last move, relative to the size of the iterate."""


class _State(NamedTuple):
    outcome: Outcome
    point: PyTree
    since_restart: Array
    first_move: Array
    best_move: Array
    best_at: Array
    amplification: Array


def iterate(
    iteration: Iteration,
    x0: PyTree,
    max_steps: Array | int,
    tol: Array,
    most_momentum: Array | None = None,
) -> Outcome:
    """Iterates until the relative distance to the limit is below `tol`, or the moves are rounding.

    There is no derivative.
    """
    first_half = iteration.forward(x0)
    dtype, per_unit = tol.dtype, 1 / _arrays.unit_of((x0, first_half))
    eps = float(jnp.finfo(dtype).eps)

    def length(v: PyTree) -> Array:
        v = _arrays.scaled(per_unit, v)
        return jnp.sqrt(_arrays.inner(v, v))

    scale = length((x0, first_half))

    def advance(s: _State) -> _State:
        """One step. It says CONVERGED or STALLED only to ask for a check."""
        k, half = s.outcome.steps + 1, iteration.forward(s.point)
        x = iteration.shrink(half)
        correction = optax.tree.sub(x, s.point)
        move, size = length(correction), jnp.maximum(length(half), eps * scale)
        first_move, improved = jnp.where(k == 1, move, s.first_move), move < s.best_move
        # Rounding can keep the move above its floor for ever, with a steep or an inexact prox.
        stuck = ~improved & (k - s.best_at > 100 + k // 4) & (move <= 4 * eps**0.5 * size)
        status = first_that_holds(
            ((k == 1) & ~jnp.isfinite(move), Status.NONFINITE_INPUT),
            (blown_up(move, size, scale + first_move), Status.DIVERGED),
            (stuck | (move <= eps / 2 * size), Status.STALLED),
            (move * s.amplification <= tol * size, Status.CONVERGED),
        )
        point, since_restart = x, s.since_restart
        if most_momentum is not None:  # It restarts when a step goes against the velocity.
            velocity = optax.tree.sub(x, s.outcome.x)
            uphill = _arrays.inner(*_arrays.scaled(per_unit, (correction, velocity))) < 0
            since_restart = jnp.where(uphill, 0, since_restart + 1)
            point = _arrays.add_scaled(x, momentum(since_restart, most_momentum), velocity)
        outcome = Outcome(x, half, status, k, jnp.where(move == 0, 0, move / size))
        best_move, best_at = optax.tree.where(improved, (move, k), (s.best_move, s.best_at))
        return _State(
            outcome, point, since_restart, first_move, best_move, best_at, s.amplification
        )

    def running(s: _State) -> Array:
        return (s.outcome.status == RUNNING) & (s.outcome.steps < max_steps)

    def run_and_check(before: _State) -> _State:
        s = lax.while_loop(running, advance, before)
        out = s.outcome
        stalled = out.status == Status.STALLED.value
        asked = running(before) & (stalled | (out.status == Status.CONVERGED.value))
        amplification = iteration.amplification(out.x, asked)
        close = is_close(
            out.half, out.residual, amplification, jnp.where(stalled, tolerable(tol), tol)
        )
        status = first_that_holds((close, Status.CONVERGED), (stalled, Status.STALLED))
        out = out._replace(status=jnp.where(asked, status, out.status))
        # With a margin, so that the next check is the last. Near rounding, wait for the floor.
        return s._replace(
            outcome=out,
            amplification=jnp.where(tol > eps * amplification, 2 * amplification, jnp.inf),
        )

    usable = _arrays.all_finite((x0, first_half, iteration.step, tol))
    status = first_that_holds((~usable, Status.NONFINITE_INPUT))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    start = Outcome(x0, x0, status, none, zero + jnp.inf)
    state = _State(start, x0, zero, zero, zero + jnp.inf, none, zero + _FIRST_GUESS)
    return concluded(lax.while_loop(running, run_and_check, state).outcome)


def blown_up(move: Array, size: Array, scale: Array) -> Array:
    return ~((move <= _BLOW_UP * scale) & (size < jnp.inf))


def is_close(half: PyTree, residual: Array, amplification: Array, tol: Array) -> Array:
    """A move below half a rounding is lost, so none counts as shorter than that."""
    at_rest = (residual == 0) & (_arrays.peak(half) == 0)
    floor = float(jnp.finfo(tol.dtype).eps) / 2
    return at_rest | (jnp.maximum(residual, floor) * amplification <= tol)
