"""A concrete call with a matrix on a CPU. Python drives the outer loop, so no shape compiles."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprox._inputs import PyTree
from jaxprox._jax.phases import Array
from jaxprox.losses.base import Loss
from jaxprox.penalties import trees
from jaxprox.solvers.coordinate import stages as coordinate
from jaxprox.solvers.newton import stages as newton
from jaxprox.solvers.solution import Settings, Solution


def solve(
    loss: Loss,
    penalty: PyTree,
    x0: Array,
    settings: Settings,
    proves: bool = True,
    progress: Callable[[int], Any] | None = None,
) -> Solution:
    """Its fields are NumPy's. For a path, `penalty` is a list, or has leaves with a first axis.

    Args:
        loss: It is bound to `x0`.
        penalty: That of each stage.
        x0: The start.
        settings: For a path, it has a `max_steps` for each stage.
        proves: Whether the guarantee and the error bound are wanted.
        progress: It is told how many stages have just ended.
    """
    listed = settings.of_a_path and isinstance(penalty, list)
    alike = not listed or len(set(map(_layout, penalty))) == 1
    stacked = _stacked(penalty) if listed and alike else penalty
    plan = coordinate.planned(loss, stacked, x0, settings, True) if alike else None
    if plan and (found := coordinate.on_the_host(loss, plan, x0, settings, proves, progress)):
        return found
    each = penalty if listed else stages_of(penalty, settings)
    one = settings._replace(max_steps=np.ravel(settings.max_steps)[0])
    solutions = newton.on_the_host(
        loss, [trees.for_jit(p, x0) for p in each], x0, one, proves, progress
    )
    return _stacked(solutions) if settings.of_a_path else solutions[0]


def stages_of(penalty: PyTree, settings: Settings) -> list[PyTree]:
    if not settings.of_a_path:
        return [penalty]
    if isinstance(penalty, list):
        return penalty
    leaves, structure = jax.tree.flatten(penalty)
    return [jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True)]


def _layout(penalty: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(penalty)
    return structure, *(getattr(leaf, "shape", ()) for leaf in leaves)


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)
