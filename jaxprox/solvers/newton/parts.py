"""Lays out a Hessian and a penalty for a model, so that its phases see few different shapes.

On the host, the model of a penalty that treats its rows alike holds the working set alone, padded
to one of a few sizes. Any other keeps the unknown's shape, and holds the other rows at zero.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprox._arrays import namespace
from jaxprox._jax.phases import Array, select
from jaxprox.linalg.classes import ClassGram
from jaxprox.linalg.hessians import Embedded, Gram
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.newton.working_sets import Curvature
from jaxprox.solvers.penalised import FEWEST_ENTRIES, Penalised, rounded

_ROOM, _ROOM_FOR_A_SET = 512, 1024
"""The largest face whose matrix is worth building from products."""
_LARGEST_COPY = 2**20
"""With more entries, the whole of A keeps its own shape."""


class Part(NamedTuple):
    hessian: Any
    diagonal: Array
    penalty: Penalised
    room: int
    """The most entries of a face that can be factorised."""
    take: Callable[[Array], Array] = lambda v: v
    """Takes the model's entries from those of the whole unknown."""
    place: Callable[[Array, Array], Array] = lambda v, around: v
    """Puts them back among the others."""


def laid_out(objective: Objective, penalty: Penalised, on: Curvature, at: Expansion) -> Part:
    c, xp = penalty.coordinates, namespace(penalty.eta)
    if objective.matrix is None:
        return Part(on.hessian, c.flat(on.diagonal), penalty, _ROOM)
    (m, n), width = objective.matrix.shape, c.size // c.n_rows
    own = xp.broadcast_to(on.diagonal.reshape(len(on.diagonal), -1), (len(on.diagonal), width))
    large = (
        on.rows is None and not isinstance(on.hessian, Gram | ClassGram) and m * n > _LARGEST_COPY
    )
    if xp is np and penalty.traits.alike and not large:
        return _compact(penalty, on._replace(diagonal=own), width)
    if on.rows is None:
        hessian = on.hessian.padded(n, m if large else None) if xp is np else on.hessian
        return Part(hessian, own.ravel(), penalty, _room(hessian))

    count, diagonal = len(on.rows), c.flat(objective.scales).reshape(n, -1)
    if xp is np:
        size = rounded_up(count, FEWEST_ENTRIES, count**2)
        hessian = Embedded(padded(on.rows, size, fill=n), on.hessian.padded(size))
        diagonal, room = diagonal.copy(), _room(hessian.part)
        diagonal[on.rows] = own
    else:
        hessian = Embedded(on.rows, on.hessian, objective.hessian(at), on.outgrown)
        diagonal = select(on.outgrown, diagonal, diagonal.at[on.rows].set(own))
        room = max(_ROOM, min(count, _ROOM_FOR_A_SET))
    free = xp.repeat(on.free, width)
    penalty = dataclasses.replace(penalty, free=free)
    return Part(hessian, diagonal.ravel(), penalty, room, place=lambda v, a: xp.where(free, v, a))


def _compact(penalty: Penalised, on: Curvature, width: int) -> Part:
    count, rows = len(on.diagonal), slice(None) if on.rows is None else on.rows
    c = rounded(penalty.coordinates, count)

    def take(v: Array) -> Array:
        return padded(v.reshape(-1, width)[rows].ravel(), c.size)

    def place(v: Array, around: Array) -> Array:
        out = np.array(around).reshape(-1, width)
        out[rows] = v[: count * width].reshape(-1, width)
        return out.ravel()

    hessian, diagonal = on.hessian.padded(c.n_rows), padded(on.diagonal.ravel(), c.size)
    penalty = dataclasses.replace(penalty, coordinates=c, free=np.arange(c.size) < count * width)
    return Part(hessian, diagonal, penalty, _room(hessian), take, place)


def _room(hessian: Any) -> int:
    return max(_ROOM, hessian.diagonal().size) if isinstance(hessian, Gram | ClassGram) else _ROOM
