"""The primal-dual form of the paper's iteration, for any shrinkage function T on L x.

It is the Condat-Vu iteration. The step mu is T's own, so if T is the prox of mu g, the limit
minimises loss(x) + g(L x). The term a |L x|^2 / (2 mu) moves from the loss to g, which makes g
convex even where T is steeper than 1. With the dual variable v in the units of L x:

    w = v + (1 - a) L x,    v' = w - (1 - a) T(w),
    x' = x - tau (mu grad loss(x) + L^T (2 v' - v - a L x)),    tau = 1 / (1 + (1 - a) |L|^2).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._arrays import Carry, add_scaled, norm, scaled
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import when
from jaxprox._jax.closures import without_derivative
from jaxprox.linalg import krylov
from jaxprox.linalg.matrices import Function
from jaxprox.solvers import implicit, progress
from jaxprox.solvers.proximal_gradient.iteration import Iteration, Map, Outcome, blown_up
from jaxprox.solvers.solution import RUNNING, Status, concluded, first_that_holds

_LARGEST_A = 0.9
_LONGEST_SOLVE, _MOST_REPEATS = 2000, 20_000


def iteration(
    gradient: Map,
    shrink: Map,
    L: Function,
    offset: PyTree,
    step: Array,
    rho: Array,
    squared_norm: Array,
) -> Iteration:
    """It acts on the pair (x, v). Its forward step ends at w, the input of `shrink`."""
    a = without_derivative(lambda: jnp.fmin(step * rho / squared_norm, _LARGEST_A))
    one_minus_a = 1 - a
    tau = lax.stop_gradient(1 / (1 + one_minus_a * squared_norm))

    def forward_move(pair: PyTree) -> PyTree:
        x, v = pair
        image = L.predict(x) if offset is None else optax.tree.add(L.predict(x), offset)
        direction = optax.tree.sub(
            scaled(step, gradient(x)), L.adjoint_times(add_scaled(v, a, image))
        )
        return scaled(tau, direction), scaled(-one_minus_a, image)

    def backward(half: PyTree) -> PyTree:
        x, w = half
        v = add_scaled(w, -one_minus_a, shrink(w))
        return add_scaled(x, -2 * tau, L.adjoint_times(v)), v

    return Iteration(forward_move, backward, jnp.ones_like(step))


def start(L: Function, x: PyTree) -> PyTree:
    return x, optax.tree.zeros_like(L.predict(x))


class _State(NamedTuple):
    outcome: Outcome
    moves: progress.Moves
    amplification: Array


def iterate(iteration: Iteration, pair: PyTree, max_steps: Array, tol: Array) -> Outcome:
    """Iterates until x is within about `tol` of its limit. The limit of v need not be unique."""
    eps = float(jnp.finfo(tol.dtype).eps)
    scale = norm((pair, iteration.forward(pair)))

    def running(s: _State) -> Array:
        return (s.outcome.status == RUNNING) & (s.outcome.steps < max_steps)

    def advance(s: _State) -> _State:
        old, length = s.outcome, progress.window(s.outcome.steps)
        count = jnp.where(running(s), jnp.minimum(length, max_steps - old.steps), 0)

        def one(_: Array, state: Carry) -> Carry:
            half = iteration.forward(state[0])
            return iteration.shrink(half), half, state[0]

        new, half, before = lax.fori_loop(0, count, one, (old.x, old.half, old.x))
        size = jnp.maximum(jnp.maximum(norm(new[0]), norm(half[0])), eps * scale)
        lengths = norm(optax.tree.sub(new[0], old.x[0])), norm(optax.tree.sub(new, before))
        window, last = (jnp.where(move == 0, 0, move / size) for move in lengths)
        moves = s.moves.then(window)
        status = progress.verdict(moves, jnp.maximum(moves.distance, last), tol, count == length)

        # A flat direction can hide behind stiff ones that are at rest.
        asked = status == Status.CONVERGED.value
        unknown = asked & jnp.isnan(s.amplification)
        gain = when(unknown, lambda: _amplification(iteration, new, unknown), s.amplification)
        crawl = jnp.maximum(window / count.astype(tol.dtype), eps / 2)
        flat = asked & ~(crawl * gain <= 8 * jnp.maximum(tol, 1024 * eps))
        status = first_that_holds(
            (blown_up(lengths[1], norm(new), scale), Status.DIVERGED),
            (flat & (window <= 16 * eps), Status.STALLED),
            otherwise=jnp.where(flat, RUNNING, status),
        )
        outcome = Outcome(new, half, status, old.steps + count, last)
        return _State(outcome, moves, jnp.where(gain < jnp.inf, gain, jnp.nan))

    usable = _arrays.all_finite((pair, iteration.update(pair), tol))
    status, unknown = first_that_holds((~usable, Status.NONFINITE_INPUT)), jnp.nan * tol
    first = Outcome(pair, pair, status, jnp.int32(0), jnp.full_like(tol, jnp.inf))
    state = _State(first, progress.no_moves(tol.dtype), unknown)
    return concluded(lax.while_loop(running, advance, state).outcome)


def _amplification(iteration: Iteration, pair: PyTree, needed: Array) -> Array:
    """How far x is from its limit, over its move, if a random gradient is what moves it."""
    c, n = Coordinates(pair), Coordinates(pair[0]).size
    probe = _arrays.noise(c.flat(pair), 0).at[n:].set(0)
    target, limit = jnp.full((), 1 / 8, probe.dtype), jnp.where(needed, _LONGEST_SOLVE, 0)
    out = krylov.bicgstab(iteration.linearised(pair), probe, target, limit)
    return jnp.where(out.residual <= target, jnp.abs(out.x[:n]).max(), jnp.inf)


def attach(iteration: Iteration, pair: PyTree, converged: Array) -> PyTree:
    """The pair, with the derivative of a fixed point."""
    solve = functools.partial(_by_repeating, Coordinates(pair[0]).size)
    return implicit.of_iteration(iteration, pair, converged, solve)


def _by_repeating(
    n: int, scaled_gradient: krylov.Map, shrink: krylov.Map, pair: Array, rhs: Array
) -> Array:
    """Repeats the linearised step until its first n entries settle. Krylov methods break down."""
    tol = jnp.full((), max(float(jnp.finfo(rhs.dtype).eps) ** 0.4, 1e-6), rhs.dtype)

    def solve(matrix: krylov.Map, b: Array) -> Array:
        def advance(state: Carry) -> Carry:
            old, moves, count = state
            length = progress.window(count)
            new = lax.fori_loop(0, length, lambda _, a: a + (b - matrix(a)), old)
            move, size = norm((new - old)[:n]), jnp.maximum(norm(new[:n]), norm(b) / 64)
            return new, moves.then(jnp.where(move == 0, 0, move / size)), count + length

        def unsettled(state: Carry) -> Array:
            return ~(state[1].distance <= tol) & (state[2] < _MOST_REPEATS)

        first = jnp.zeros_like(b), progress.no_moves(b.dtype), jnp.int32(0)
        out, moves, _ = lax.while_loop(unsettled, advance, first)
        return jnp.where(moves.distance <= tol, out, jnp.nan)

    matrix = Iteration(scaled_gradient, shrink, jnp.ones((), rhs.dtype)).linearised(pair)
    return lax.custom_linear_solve(matrix, rhs, solve, solve)
