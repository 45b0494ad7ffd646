"""The program of a traced `minimize` or `path` with no transform, and what `vmap` makes of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxprox import _memory
from jaxprox._inputs import PyTree
from jaxprox._jax.batching import Together, at_own_pace
from jaxprox._jax.compiling import jit
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.queues import Lanes
from jaxprox.losses.base import Loss
from jaxprox.solvers.batch import dictionary
from jaxprox.solvers.batch import stages as batch
from jaxprox.solvers.coordinate import stages as coordinate
from jaxprox.solvers.newton import stages
from jaxprox.solvers.solution import Settings, Solution


def solve(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, fewest: int | None = None
) -> Solution:
    """From `fewest` lanes up, those that share a matrix are solved together."""
    return (_path if settings.of_a_path else _minimize)(loss, penalty, x0, settings, fewest)


def _solve(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, fewest: int | None
) -> Solution:
    # The proof has a call of its own, so that it is dropped if nothing reads it.
    problem = loss, penalty, x0, settings
    if _on_one_cpu(loss) and (plan := coordinate.planned(*problem, False)):
        pivots = dictionary.applies(loss, plan, x0)
        together = _offer(dictionary.solved if pivots else _by_admm, fewest)
        out, proof = at_own_pace(coordinate.traced, *problem, together=together, cpu=True)
    else:
        out = at_own_pace(stages.solved, *problem, together=_offer(batch.solved, fewest))
        proof = at_own_pace(_proved, *problem, out, together=_offer(batch.proved, fewest))
    # Derivatives are attached outside a path's scan, which would drop their rule at second order.
    finish = functools.partial(stages.differentiable, loss._objective(x0), x0)
    return (jax.vmap(finish) if settings.of_a_path else finish)(penalty, out, proof)


def _on_one_cpu(loss: Loss) -> bool:
    spread = any(map(may_be_sharded, jax.tree.leaves(loss)))
    return _memory.default_device().platform == "cpu" and not spread


def _offer(method: Callable[[Lanes], Any], fewest: int | None) -> Together:
    def together(lanes: Lanes) -> Callable[[], Any] | None:
        pays = batch.shares_a_matrix(lanes) and lanes.size >= (
            fewest or batch.fewest(lanes.tree[0])
        )
        return functools.partial(method, lanes) if pays else None

    return together


def _by_admm(lanes: Lanes) -> Any:
    out = batch.solved(lanes)
    flags = jax.tree.map(lambda _: True, out)
    return out, batch.proved(Lanes((*lanes.tree, out), (*lanes.mapped, flags), lanes.size))


def _proved(loss: Loss, penalty: PyTree, x0: PyTree, *others: Any) -> Any:
    return stages.proved(loss._objective(x0).prepared(), penalty, x0, *others)


_minimize, _path = jit("fewest", like="x0", large=True)(_solve), jit("fewest", large=True)(_solve)
