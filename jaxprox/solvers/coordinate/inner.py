"""The border of the kernel: lays a model out for it, and reads what it has found.

The host pads the working set to one of a few sizes, so that no shape of A compiles anything.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxprox._arrays import taken
from jaxprox._jax.phases import Array
from jaxprox.linalg.padding import aligned, padded
from jaxprox.solvers.coordinate import factors, kernel
from jaxprox.solvers.coordinate.factors import Factor
from jaxprox.solvers.coordinate.kernel import Report, Task
from jaxprox.solvers.coordinate.problem import Problem, Set
from jaxprox.solvers.coordinate.terms import Terms

CAPACITIES = 128, 512, 1024, 2048, 4096


class Quadratic(NamedTuple):
    """The Hessian on a working set, and what the kernel keeps of it."""

    gram: Array
    diagonal: Array
    curvature: Any
    """That of the rows, which it was made from."""
    factor: Factor
    renew: Any
    """Whether the factor is that of another."""


class Found(NamedTuple):
    """With a first axis for the stages. The host has only those that were reached."""

    x: Array
    slope: Array
    """That of the penalty."""
    report: Report
    flat: Array


def quadratic(problem: Problem, on: Set, curvature: Any, old: Quadratic | None, start: Any) -> Quadratic:
    """The slots before `start` have the Hessian that they have in the `old` one."""
    xp, count = problem.xp, on.count
    new = problem.hessian(on, curvature, start)
    size = len(new) if xp is not np else next(c for c in CAPACITIES if c >= count)
    kept = old is not None and len(old.gram) == size
    factor = old.factor if old is not None and kept else factors.blank(size, xp)
    if old is not None:
        factor = factor._replace(credit=old.factor.credit)
    if xp is not np:
        used = on.entries < problem.size
        gram = own = xp.where(used[:, None] & used[None], new, 0)
    else:
        gram = old.gram if old is not None and kept and start else aligned((size, size), float, True)
        if old is not None and not kept:
            gram[:start, :start] = old.gram[:start, :start]
        gram[start:count, :count], gram[:start, start:count] = new, new[:, :start].T
        own = gram[:count, :count]
    diagonal = own.diagonal()
    if problem.groups is not None:  # Gershgorin's bound on the curvature of each group.
        blocks = _blocks(problem, on)
        same = blocks[:, None] == blocks[None]
        diagonal = xp.where(same, xp.where(same, abs(own), 0).sum(1)[None], 0).max(1, initial=0)
    renew = np.True_ if old is None else (start == 0) | old.renew
    diagonal = problem.diagonal(on, diagonal)
    if problem.groups is not None:
        diagonal = xp.where(same, diagonal[None], 0).max(1, initial=0)
    return Quadratic(gram, diagonal, curvature, factor, renew)


def _blocks(problem: Problem, on: Set) -> Array:
    if problem.groups is None:
        return on.places
    return taken(problem.xp.asarray(problem.groups.blocks), on.places, problem.size)


class Laid(NamedTuple):
    """The penalty's stages, slot by slot."""

    spans: Array | None
    terms: Terms
    count: Array
    stand_in: Array
    size: int

    def value(self, x: Array) -> Array:
        return kernel.value(padded(x, self.size), self.spans, self.terms, self.count, self.stand_in)


def laid_out(problem: Problem, on: Set, size: int, terms: Terms, stand_in: Array) -> Laid:
    xp, blocks, spans = problem.xp, _blocks(problem, on), None
    if problem.groups is not None:
        starts, slots = xp.asarray(problem.groups.starts), xp.arange(len(blocks), dtype=np.int32)
        ends = (starts.take(blocks + i, mode="clip") + slots - on.places for i in (0, 1))
        spans = xp.stack([padded(a, size) for a in ends])
    terms = terms.changed(lambda a: a.take(padded(blocks, size), 1, mode="clip"))
    return Laid(spans, terms, on.count, stand_in, size)


def solve(
    model: Quadratic, laid: Laid, vectors: tuple[Array, ...], task: Task, factorises: bool
) -> tuple[Found, Quadratic]:
    """`vectors` are x, the gradient and one over the steps."""
    count, size = len(vectors[0]), laid.size
    if isinstance(model.gram, np.ndarray):
        stacked, numbers = np.zeros((3, size)), np.array(task, float)
        stacked[:, :count] = vectors
    else:
        xp = model.gram.__array_namespace__()
        stacked, numbers = xp.stack(vectors), xp.stack([xp.asarray(a, float) for a in task])
    factor = model.factor if factorises else model.factor._replace(inverse=_NO_INVERSE, bends=None)
    table, factor, flat = kernel.solve(model.gram, stacked, laid.spans, laid.terms, factor, numbers, factorises)
    if isinstance(table, np.ndarray):
        table = table[: max(np.count_nonzero(table[:, 2, 0]), 1)]
    report = Report(*table[:, 2, : len(Report._fields)].T)
    found = Found(table[:, 0, :count], table[:, 1, :count], report, flat[:count])
    if not factorises:
        return found, model._replace(factor=model.factor._replace(credit=factor.credit))
    return found, model._replace(factor=factor, renew=~(report.error == report.error).all())


_NO_INVERSE = factors.blank(0, np).inverse._replace(rows=None)
