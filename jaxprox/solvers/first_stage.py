"""The start for a penalty whose prox jumps.

From zero, such a prox stops at the first of many fixed points. So the first steps use a continuous
stand-in: the lasso for an elementwise penalty, and the relaxation with a falling delta for others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._linalg import Carry
from jaxprox.penalties import trees
from jaxprox.solvers import descent
from jaxprox.solvers.problem import Penalised, Problem

DELTAS = 100.0, 30.0, 10.0, 3.0, 1.0
_STEPS_EACH = 30


def applies(problem: Penalised) -> bool:
    return any(penalty._jumps for penalty in trees.listed(problem.penalty))


def stand_in(problem: Penalised, steps: Array) -> Callable[[Array, Array, Array], Array]:
    """A prox that takes delta first."""
    c = problem.coordinates
    stages = trees.first_stages(problem.penalty, c.real_tree(steps))

    def prox(delta: Array, half: Array, steps: Array) -> Array:
        leaves = stages, c.tree(half), c.real_tree(steps)
        return c.flat(jax.tree.map(lambda stage, *arguments: stage(*arguments, delta), *leaves))

    return prox


def run(problem: Problem, x: Array, max_steps: Array) -> tuple[Array, Array]:
    """The start, and the number of steps that it took, which is at most half of `max_steps`."""
    first = problem.model(x, jnp.zeros_like(x))
    continuous = stand_in(problem, first.steps)
    most = jnp.minimum(_STEPS_EACH, max_steps // (2 * len(DELTAS)))
    schedule = descent.Schedule(_STEPS_EACH // 3, _STEPS_EACH // 3, most)

    def descend(carry: Carry, delta: Array) -> tuple[Carry, None]:
        prox = functools.partial(continuous, delta)
        x, factor, count = carry
        model = problem.model(x, first.diagonal / 16)
        out = descent.descend(
            problem, model, prox, x, model.gradient, factor, schedule, jnp.ones_like
        )
        return (out.point.x, out.factor, count + out.steps), None

    start = x, jnp.full((), 0.5, x.dtype), jnp.int32(0)
    x, _, count = lax.scan(descend, start, jnp.array(DELTAS, x.dtype))[0]
    return x, count
