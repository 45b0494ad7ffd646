"""Chooses the engine's start and its columns, and names the outcome."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._linalg import norm
from jaxprox.solvers import engine, first_stage, working_sets
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import RUNNING, Status, blank_if_bad, first_that_holds

Solve = Callable[[Problem, Array, engine.Settings, Array], engine.State]
"""The last argument is false once a path has replaced the first start by a solution."""


def from_given_start(
    problem: Problem, x0: Array, settings: engine.Settings, first: Array
) -> engine.State:
    return _with_final_status(problem, _run(problem, x0, settings, jnp.int32(0)))


def from_default_start(
    problem: Problem, x0: Array, settings: engine.Settings, first: Array
) -> engine.State:
    """A penalty whose prox jumps would stay near zero, so it goes through a first stage."""
    if not first_stage.applies(problem):
        return from_given_start(problem, x0, settings, first)
    return _with_final_status(problem, _from_first_stage(problem, x0, settings, first))


def _with_final_status(problem: Problem, out: engine.State) -> engine.State:
    status = jnp.where(out.status == RUNNING, Status.STEP_LIMIT.value, out.status)
    if not problem.objective.quadratic:
        status = first_that_holds((_recedes(problem, out), Status.NO_MINIMISER), otherwise=status)
    return out._replace(x=blank_if_bad(status, out.x), status=status)


def _run(problem: Problem, x: Array, settings: engine.Settings, steps: Array) -> engine.State:
    state = engine.start(x, steps)
    if not working_sets.applies(problem):
        return engine.solve(problem, state, settings)
    out = working_sets.solve(problem, state, settings)
    if not working_sets.can_be_outgrown(problem):
        return out
    outgrown = (out.status == RUNNING) & (out.steps < settings.max_steps)
    state = engine.start(out.x, jnp.where(outgrown, out.steps, settings.max_steps))
    return when(outgrown, lambda: engine.solve(problem, state, settings), out)


def _from_first_stage(
    problem: Problem, x0: Array, settings: engine.Settings, first: Array
) -> engine.State:
    """If the stage leads somewhere worse than `x0`, the solve is done again from there."""

    def attempt(carry: tuple[engine.State, Array, Array]) -> tuple[engine.State, Array, Array]:
        old, count, _ = carry
        out = _run(problem, jnp.where(count == 0, old.x, x0), settings, old.steps)
        before, after = lax.map(lambda x: sum(_values(problem, x)), jnp.stack([x0, out.x]))
        return out, count + 1, first & (count == 0) & (after > before)

    staged = when(
        first, lambda: first_stage.run(problem, x0, settings.max_steps), (x0, jnp.int32(0))
    )
    start = engine.start(*staged), jnp.int32(0), jnp.bool(True)
    return lax.while_loop(lambda carry: carry[2], attempt, start)[0]


def _values(problem: Problem, x: Array) -> tuple[Array, Array]:
    return problem.objective.value(problem.coordinates.tree(x)), problem.penalty_value(x)


def _recedes(problem: Problem, out: engine.State) -> Array:
    """Whether the loss is still falling along a ray on which the objective never rises.

    The rays tried are x itself, which separates the classes if all can be, and the last long move.
    """
    x = out.x

    def check() -> Array:
        rays = jnp.stack([x, out.last_long_move * (norm(x) / norm(out.last_long_move))])
        loss, penalty = lax.map(
            lambda x: _values(problem, x), x[None] + jnp.concatenate([0 * x[None], rays, -rays])
        )
        rise, climb = (loss[1:3] - loss[0]) + (penalty[1:3] - penalty[0]), loss[3:] - loss[0]
        rounding = 16 * problem.eps * (jnp.abs(loss[0]) + jnp.abs(penalty[0]))
        slope = (rays * problem.coordinates.wrap(problem.objective.gradient)(x)[None]).sum(1)
        return ((rise <= rounding) & (climb > 64 * rounding) & (slope <= 0)).any()

    converged = out.status == Status.CONVERGED.value
    doubtful = (out.status == Status.STALLED.value) | (
        converged & (out.flatness.degenerate | (out.residual > 1e-3))
    )
    rho = problem.objective.rho
    return when(doubtful if rho is None else doubtful & (rho == 0), check, jnp.bool(False))
