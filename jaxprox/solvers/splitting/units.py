"""Scales for a problem with no loss, whose units only its penalties can give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import noise, norm
from jaxprox.solvers.penalised import positive
from jaxprox.solvers.splitting.problem import Split

_PROBES = 8
_ENDLESS_STEP = 1e18
"""A prox with this step goes to the nearest minimiser of the penalty."""


class Units(NamedTuple):
    size: Array
    """A guess at that of each entry of x."""
    curvature: Array
    """That of a parabola which rises over such an x by as much as the penalties do."""


def guess(problem: Split, x: Array) -> Units:
    """It takes one step of least squares towards the point that each penalty would have."""
    image, probe = problem.transform(x), problem.times(noise(x, 0))
    lengths = jnp.stack([norm(part) / max(part.size, 1) ** 0.5 for part in problem.parts(probe)])
    lengths = problem.for_each_entry(jnp.where(lengths > 0, lengths, 1))
    wanted = problem.penalised.prox(image, jnp.full_like(image, _ENDLESS_STEP))
    misfit = (wanted - image) / lengths
    root = _column_scales(problem, x, lengths)
    direction = problem.adjoint(misfit / lengths) / root
    share = jnp.where(norm(direction) > 0, (norm(misfit) / norm(direction)) ** 2, 0)
    size = jnp.maximum(norm(root * x), share * norm(direction))
    size = jnp.where(size > 0, size, 1)

    points = image, problem.transform(x + share * direction / root), wanted
    values = jax.vmap(problem.values)(jnp.stack(points))
    rises = jnp.abs(values[:2] - values[2:])
    rise = jnp.where(jnp.isfinite(rises), rises, 0).sum(1).max()
    curvature = jnp.where(rise > 0, rise / size, 1) / size
    return Units(size / len(x) ** 0.5 / root, curvature * root**2)


def _column_scales(problem: Split, x: Array, lengths: Array) -> Array:
    """Those of the tall arrays of L, such as a table's. A wide one leaves x to the penalties."""
    tall = [size > len(x) for size in problem.penalised.coordinates.sizes]
    if not (problem.small and any(tall)):
        return jnp.ones_like(x)
    rows = problem.for_each_entry(jnp.array(tall, x.dtype)) / lengths
    probes = lax.map(lambda i: problem.adjoint(rows * noise(rows, i)), jnp.arange(_PROBES))
    return positive((probes**2).mean(0)) ** 0.5
