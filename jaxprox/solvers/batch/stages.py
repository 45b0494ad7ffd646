"""What a CPU does in place of `newton/stages.py` when the lanes of a `vmap` share their matrix."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox._coordinates import Coordinates
from jaxprox._jax.queues import Lanes, updated
from jaxprox.linalg import sparse
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.solvers.batch import admm, rounds
from jaxprox.solvers.batch.system import ROOMS
from jaxprox.solvers.certificate import Certificate
from jaxprox.solvers.newton import stages
from jaxprox.solvers.newton.stages import Outcome
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.solution import RUNNING

_FEWEST, _RANK_FOR_EACH = 64, 2
_WIDEST, _FEW_COLUMNS = 4, 512
_BLOCK_ENTRIES, _SMALLEST_BLOCK = 2**19, 256
_FACTOR_ENTRIES = 2**22


def fewest(loss: Any) -> int:
    """The number of problems that repay the eigendecomposition and the chunks."""
    m, n = loss.A.shape
    if n > max(_WIDEST * m, _FEW_COLUMNS):  # A working set saves more than shared products do.
        return sys.maxsize
    return max(_FEWEST, min(m, n) // _RANK_FOR_EACH)


def shares_a_matrix(lanes: Lanes) -> bool:
    """Whether only y, the penalty, the start and the settings differ between the lanes."""
    loss, flags = lanes.tree[0], lanes.mapped[0]
    if not isinstance(loss, LeastSquares) or any(jax.tree.leaves(flags._with(y=False))):
        return False
    return loss._has_matrix and admm.applies(sparse.stored(loss.A))


def solved(lanes: Lanes) -> Outcome:
    """A lane holds the arguments of `stages.solved`."""
    loss, penalty, x0, settings = lanes.one(0)
    shared, of_a_path = loss._objective(x0).prepared(), settings.of_a_path
    first = jax.tree.map(lambda a: a[0], penalty) if of_a_path else penalty
    spectrum, c = admm.spectrum(shared, Penalised.of(first, x0)), Coordinates(x0)

    def stage(block: Lanes) -> Outcome:
        out = rounds.solve(shared, spectrum, block)
        return updated(_finished, block, out, out.status == RUNNING, 1)

    def single(block: Lanes) -> Outcome:
        return stage(Lanes((*block.tree, np.True_), (*block.mapped, False), block.size))

    def path(block: Lanes) -> Outcome:
        def advance(carry: tuple[Array, Array], i: Array) -> tuple[Any, Outcome]:
            out = stage(_at_stage(block, i, *carry))
            usable, new = jnp.isfinite(out.x).all(1), (jax.vmap(c.tree)(out.x), carry[1] & False)
            return jax.vmap(optax.tree.where)(usable, new, carry), out

        start = block.side_by_side(lambda lane: (lane[2], jnp.bool(True)))
        out = lax.scan(advance, start, jnp.arange(len(settings.max_steps), dtype=jnp.int32))[1]
        return jax.tree.map(lambda a: a.swapaxes(0, 1), out)

    return lanes.in_blocks(path if of_a_path else single, block_size(c.size))


def block_size(entries: int) -> int:
    """The most problems with unknowns of this size that are in progress at one time."""
    return max(_BLOCK_ENTRIES // entries, _SMALLEST_BLOCK)


def _at_stage(block: Lanes, i: Array, x0: Array, is_first: Array) -> Lanes:
    def pick(a: Array, mapped: bool) -> Array:
        return lax.dynamic_index_in_dim(a, i, int(mapped), keepdims=False)

    (loss, penalties, _, settings), flags = block.tree, block.mapped
    penalty, limit = jax.tree.map(
        pick, (penalties, settings.max_steps), (flags[1], flags[3].max_steps)
    )
    tree = loss, penalty, x0, settings._replace(max_steps=limit), is_first
    return dataclasses.replace(block, tree=tree, mapped=(*flags[:2], True, flags[3], True))


def _finished(lane: Any, out: Outcome) -> Outcome:
    loss, penalty, x0, settings, is_first = lane
    c, left = Coordinates(x0), settings._replace(max_steps=settings.max_steps - out.steps)
    new = stages.solved(loss, penalty, c.tree(out.x), left, is_first & (out.x == c.flat(x0)).all())
    return new._replace(steps=out.steps + new.steps)


def proved(lanes: Lanes) -> Certificate:
    """A lane also holds its `Outcome`."""
    loss, _, x0, *_ = lanes.one(0)
    shared = loss._objective(x0).prepared()

    def prove(lane: Any, _: Certificate) -> Certificate:
        loss, penalty, x0, settings, out = lane
        return stages.proved(shared.for_response(loss.y), penalty, x0, settings, out, ROOMS)

    def block(lanes: Lanes) -> Certificate:
        out = lanes.side_by_side(lambda lane: lane[4])
        sizes = (out.x != 0).sum(-1, dtype=jnp.int32).reshape(lanes.size, -1).max(1)
        chunk = min(rounds.chunk_size(lanes), max(_FACTOR_ENTRIES // min(loss.A.shape) ** 2, 2))
        blank = Certificate(jnp.zeros(out.status.shape, bool), out.residual)
        return updated(prove, lanes, blank, sizes >= 0, chunk, sizes, ROOMS)

    return lanes.in_blocks(block, block_size(x0.size))
