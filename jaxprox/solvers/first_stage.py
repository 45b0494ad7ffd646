"""The start for a penalty whose prox jumps.

From zero, such a prox stops at the first of many fixed points. So the first steps use a continuous
stand-in: the lasso for an elementwise penalty, and the relaxation with a falling delta for others.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._inputs import PyTree
from jaxprox.penalties import trees
from jaxprox.solvers import descent
from jaxprox.solvers.problem import Problem

_DELTAS = 100.0, 30.0, 10.0, 3.0, 1.0
_STEPS_EACH = 30


def applies(problem: Problem) -> bool:
    found = []

    def look(x: Array) -> None:
        steps = problem.coordinates.real_tree(x)
        trees.map_penalised(
            lambda p, s: found.append(s.size and p._first_stage(s)),
            lambda _: None,
            problem.penalty,
            steps,
        )

    jax.eval_shape(look, jax.ShapeDtypeStruct((problem.coordinates.size,), problem.dtype))
    return any(found)


def run(problem: Problem, x: Array, budget: Array) -> tuple[Array, Array]:
    """The start, and the number of steps that it took."""
    c, model = problem.coordinates, problem.model(x, jnp.zeros_like(x))
    stages = trees.map_penalised(
        lambda p, s: _Leaf(p._first_stage(s) if s.size else None),
        lambda _: _Leaf(None),
        problem.penalty,
        c.real_tree(model.steps),
    )

    def stage(carry: tuple[Array, ...], delta: Array) -> tuple[tuple[Array, ...], None]:
        def prox(half: Array, steps: Array) -> Array:
            def one(penalty: PyTree, leaf: Array, steps: Array, stage: _Leaf) -> Array:
                if stage.shrink is None:
                    return trees.scaled_prox(penalty, leaf, steps)
                return stage.shrink(leaf, steps, delta)

            arguments = c.tree(half), c.real_tree(steps), stages
            return c.flat(
                trees.map_penalised(one, lambda leaf, *_: leaf, problem.penalty, *arguments)
            )

        x, factor, count = carry
        most = jnp.minimum(_STEPS_EACH, budget // (2 * len(_DELTAS)))
        schedule = descent.Schedule(_STEPS_EACH // 3, _STEPS_EACH // 3, most)
        near = problem.model(x, model.diagonal / 16)
        out = descent.descend(
            problem, near, prox, x, near.gradient, factor, schedule, jnp.ones_like
        )
        return (out.point.x, out.factor, count + out.count), None

    start = x, jnp.full((), 0.5, x.dtype), jnp.int32(0)
    x, _, count = lax.scan(stage, start, jnp.array(_DELTAS, x.dtype))[0]
    return x, count


class _Leaf:
    """Keeps a function or None in a pytree's leaf."""

    def __init__(self, shrink: PyTree) -> None:
        self.shrink = shrink
