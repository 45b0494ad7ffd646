"""The scales of a problem with no loss, which only its penalties can give.

The largest entries of a centre may be the signal, or outliers that the fit will ignore. They count
as outliers for as long as a step towards them does not lower the objective.
"""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, TRUE, Carry, noise, norm
from jaxprox._jax.phases import each, while_loop
from jaxprox.solvers.methods.splitting.split import Split
from jaxprox.solvers.penalised import positive

_COLUMN_PROBES = 8
_ENDLESS_STEP = 1e18
"""A prox with this step goes to the nearest minimiser of the penalty."""
_NEARER, _SHORTER, _DESCENT = 1 / 64, 1 / 8, 0.999


class Units(NamedTuple):
    size: Array
    """A guess at that of each entry of x."""
    curvature: Array
    """That of a parabola which rises over such an x by as much as the penalties do."""
    reach: Array
    """The share of its largest entry up to which a centre holds no outliers."""


def units_of(problem: Split, x: Array) -> Units:
    """It takes one step of least squares towards the point that each penalty would have."""
    xp = problem.xp
    image, probe = problem.transform(x), problem.times(noise(x, 0))
    lengths = xp.stack([norm(part) / max(part.size, 1) ** 0.5 for part in problem.parts(probe)])
    lengths = problem.for_each_entry(xp.where(lengths > 0, lengths, 1))
    root = _column_scales(problem, x, lengths)
    tamest = jax.tree.leaves(problem.tamed(xp.zeros((), x.dtype)).penalised.penalty)

    def attempt(state: Carry) -> Carry:
        reach = state[0].reach * _NEARER
        tamed = problem.tamed(reach)
        wanted = tamed.penalised.prox(image, xp.full_like(image, _ENDLESS_STEP))
        misfit = (wanted - image) / lengths
        direction = problem.adjoint(misfit / lengths) / root
        share = xp.where(norm(direction) > 0, (norm(misfit) / norm(direction)) ** 2, 0)
        size = xp.maximum(norm(root * x), share * norm(direction))
        size, move = xp.where(size > 0, size, 1), problem.times(share * direction / root)

        points = image, image + move, image + _SHORTER * move, wanted
        values = each(tamed.values, xp.stack(points))
        rises, totals = xp.abs(values[:2] - values[3:]), values.sum(1)
        rise = xp.where(xp.isfinite(rises), rises, 0).sum(1).max()
        curvature = xp.where(rise > 0, rise / size, 1) / size
        futile = (totals[1:3].min() >= _DESCENT * totals[0]) & (totals[0] < np.inf)
        pairs = zip(jax.tree.leaves(tamed.penalised.penalty), tamest, strict=True)
        further = functools.reduce(operator.or_, (xp.any(abs(a) > abs(b)) for a, b in pairs), FALSE)
        return Units(size / len(x) ** 0.5 / root, curvature * root**2, reach), futile & further

    start = Units(x, x, xp.full((), 1 / _NEARER, x.dtype)), TRUE
    return while_loop(lambda state: state[1], attempt, start)[0]


def _column_scales(problem: Split, x: Array, lengths: Array) -> Array:
    """Those of the tall arrays of L, such as a table's. A wide one leaves x to the penalties."""
    xp = problem.xp
    tall = [size > len(x) for size in problem.penalised.coordinates.sizes]
    if not (problem.small and any(tall)):
        return xp.ones_like(x)
    rows = problem.for_each_entry(xp.array(tall, x.dtype)) / lengths
    probes = each(lambda i: problem.adjoint(rows * noise(rows, i)), xp.arange(_COLUMN_PROBES))
    return positive((probes**2).mean(0)) ** 0.5
