"""The border of the kernel: lays a model out for it, and reads what it has found.

The host pads the working set to one of a few sizes, so that no shape of A compiles anything.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    TRUE,
    UNUSED,
    float64,
    int32,
    plus_diagonal,
    taken,
)
from jaxprox.linalg import cholesky
from jaxprox.linalg.padding import aligned, padded
from jaxprox.linalg.updating import Inverse
from jaxprox.solvers.methods.coordinate import factors, kernel
from jaxprox.solvers.methods.coordinate.factors import Factor
from jaxprox.solvers.methods.coordinate.fits import Fits, Set
from jaxprox.solvers.methods.coordinate.kernel import Report, Task
from jaxprox.solvers.methods.coordinate.terms import Terms

CAPACITIES = 128, 512, 1024, 2048, 4096
"""Each compiles the kernel again, so a set that may grow begins with the second."""
_FIRST_SWEEPS, _SAVED_BY_A_STAGE = 64, 64
_SPARE_CREDIT = float64(256)
"""It pays for the entries that LAPACK has left out, and those that join next."""
_CLEARLY_INDEPENDENT = 1e-7
"""The kernel judges a column whose pivot is smaller."""


class Quadratic(NamedTuple):
    """The Hessian on a working set, and what the kernel keeps of it."""

    gram: Array
    diagonal: Array
    curvature: Any
    """That of the rows, which it was made from."""
    factor: Factor | None
    """The host has none until it is needed. Its `credit` is kept apart."""
    credit: Any
    """The host compiles no factorisation while it is negative."""
    renew: Any
    """Whether the factor is that of another."""


class Found(NamedTuple):
    """With a first axis for the stages. The host has only those that were reached."""

    x: Array
    slope: Array
    """That of the penalty."""
    report: Report
    flat: Array


def first_credit(stages: int, on_host: bool) -> Array:
    """A path will use a factor often. For one stage, the host would rather sweep than compile."""
    debt = 2 * _FIRST_SWEEPS * (on_host and stages == 1)
    return float64(_SAVED_BY_A_STAGE * (stages - 1) - debt)


def quadratic(
    problem: Fits, on: Set, curvature: Any, old: Quadratic | None, start: Any
) -> Quadratic:
    """The slots before `start` have the Hessian that they have in the `old` one."""
    xp, count = problem.xp, on.count
    new = problem.hessian(on, curvature, start)
    size = (
        len(new) if xp is not np else next(c for c in CAPACITIES[not problem.whole :] if c >= count)
    )
    kept = old is not None and len(old.gram) == size
    factor = (
        old.factor if old is not None and kept else None if xp is np else factors.blank(size, xp)
    )
    if xp is not np:
        used = on.entries < problem.size
        gram = own = xp.where(used[:, None] & used[None], new, 0)
    else:
        gram = (
            old.gram if old is not None and kept and start else aligned((size, size), float, True)
        )
        if old is not None and not kept:
            gram[:start, :start] = old.gram[:start, :start]
        gram[start:count, :count], gram[:start, start:count] = new, new[:, :start].T
        own = gram[:count, :count]
    diagonal = own.diagonal()
    if problem.groups is not None:  # Gershgorin's bound on the curvature of each group.
        blocks = _blocks(problem, on)
        same = blocks[:, None] == blocks[None]
        diagonal = xp.where(same, xp.where(same, abs(own), 0).sum(1)[None], 0).max(1, initial=0)
    renew = TRUE if old is None else (start == 0) | old.renew
    diagonal = problem.diagonal(on, diagonal)
    if problem.groups is not None:
        diagonal = xp.where(same, diagonal[None], 0).max(1, initial=0)
    return Quadratic(
        gram, diagonal, curvature, factor, float64(0) if old is None else old.credit, renew
    )


def _blocks(problem: Fits, on: Set) -> Array:
    if problem.groups is None:
        return on.places
    return taken(problem.xp.asarray(problem.groups.blocks), on.places, problem.size)


class Laid(NamedTuple):
    """The penalty's stages, slot by slot."""

    spans: Array | None
    terms: Terms
    count: Array  # type: ignore[assignment]
    stand_in: Array
    size: int

    def value(self, x: Array) -> Array:
        terms = self.terms.staged(int32([0]))
        return kernel.value(padded(x, self.size), self.spans, terms, self.count, self.stand_in)


def laid_out(problem: Fits, on: Set, size: int, terms: Terms, stand_in: Array) -> Laid:
    xp, blocks, spans = problem.xp, _blocks(problem, on), None
    if problem.groups is not None:
        starts, slots = xp.asarray(problem.groups.starts), xp.arange(len(blocks), dtype=np.int32)
        ends = (starts.take(blocks + i, mode="clip") + slots - on.places for i in (0, 1))
        spans = xp.stack([padded(a, size) for a in ends])
    terms = terms.changed(lambda a: a.take(padded(blocks, size), 1, mode="clip"))
    return Laid(spans, terms, on.count, stand_in, size)


def solve(
    model: Quadratic, laid: Laid, vectors: tuple[Array, ...], task: Task
) -> tuple[Found, Quadratic]:
    """`vectors` are x, the gradient and one over the steps."""
    found, model, bends = _called(model, laid, vectors, task)
    if not isinstance(bends, np.ndarray) or found.report.paused[-1] < 2:
        return found, model
    count, (x, gradient, diagonal) = len(vectors[0]), vectors
    gram = model.gram[:count, :count]
    factor = _factorised(gram, bends, diagonal)
    model = model._replace(factor=factor, credit=_SPARE_CREDIT, renew=False)
    if len(found.x) > 1:  # The next pass takes that stage up.
        return found, model
    vectors = found.x[0], gradient + gram @ (found.x[0] - x), diagonal
    task = task._replace(steps=found.report.steps[0], renew=False, delegates=False)
    return _called(model, laid, vectors, task)[:2]


def _called(
    model: Quadratic, laid: Laid, vectors: tuple[Array, ...], task: Task
) -> tuple[Found, Quadratic, Array]:
    count, terms, factor, factorises = len(vectors[0]), laid.terms, model.factor, True
    stacked: Array
    numbers: Array
    if on_host := isinstance(model.gram, np.ndarray):
        stacked, numbers = np.zeros((3, laid.size)), np.array(task, float)
        stacked[:, :count], factorises = vectors, bool(model.credit >= 0)
        if factorises:
            terms = terms.staged(np.arange(kernel.most_stages(laid.size)))
        if factor is None or task.renew:
            factor = factors.blank(laid.size, np) if factorises else _NO_FACTOR
    else:
        stacked, numbers = jnp.stack(vectors), jnp.stack([jnp.asarray(a, float) for a in task])
    assert factor is not None
    factor = factor._replace(credit=float64(model.credit) if on_host else model.credit)
    arguments = model.gram, stacked, laid.spans, terms, factor, numbers, factorises
    table, factor, flat, bends = kernel.solve(*arguments)
    table = table[: max(np.count_nonzero(table[:, 2, 0]), 1)] if on_host else table
    report = Report(*table[:, 2, : len(Report._fields)].T)
    found = Found(table[:, 0, :count], table[:, 1, :count], report, flat[:count])
    model = model._replace(credit=factor.credit)
    if factorises:
        model = model._replace(factor=factor, renew=(report.error != report.error).any())
    return found, model, bends


def _factorised(gram: Array, bends: Array, diagonal: Array) -> Factor:
    """By LAPACK, for the entries of the face that clearly do not depend on the others."""
    factor, index = factors.blank(len(bends), np), np.flatnonzero(bends[: len(gram)] < np.inf)
    scales = diagonal[index] ** -0.5
    matrix = scales[:, None] * plus_diagonal(gram[index][:, index], bends[index]) * scales[None]
    inverse, chosen = cholesky.pivoted_inverse_factor(matrix, _CLEARLY_INDEPENDENT)
    squares, index = (inverse * inverse).sum(0), index[chosen]
    factor.inverse.rows[: len(index), index] = inverse * scales[chosen][None]
    factor.bends[index], factor.traces[:] = (
        bends[index],
        (squares.sum(), squares @ scales[chosen] ** 2),
    )
    return factor._replace(inverse=factor.inverse._replace(rank=int32(len(index))))


_NO_FACTOR = Factor(Inverse(UNUSED, int32(0)), UNUSED, UNUSED, UNUSED)
