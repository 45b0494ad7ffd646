"""Chooses the few columns that a model needs, as in glmnet, celer and skglm, and builds it on them.

On the host, the model of a penalty that treats its rows alike holds those rows alone, padded to one
of a few sizes. Any other model keeps the unknown's shape, and holds the other rows at zero. Under a
trace there is one size, and A itself serves while the set is larger than that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import namespace
from jaxprox._jax.phases import when
from jaxprox._jax.reductions import maxima, sums
from jaxprox.linalg.hessians import Embedded, Gram, Hessian
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.penalised import Penalised, positive, rounded

_MOST_WITHOUT = 256
"""With no more columns than this, a model takes them all."""
_FEWEST_ROWS, _SPARE_ROWS = 128, 32
_PASSES_BEFORE_GROWING = 32
_LARGEST_TRACED = 2048
_LEAST_ROOM = 512
"""A face of this many entries can always be factorised."""


class Curvature(NamedTuple):
    """The Hessian on some rows of the unknown, or on all."""

    hessian: Any
    diagonal: Any
    """It has a number for each row, or with no matrix, for each entry."""
    rows: Array | None = None
    free: Array | None = None
    """Marks the rows that may move."""
    outgrown: Any = False
    """Whether they are more than `rows` holds."""


class Cover(NamedTuple):
    """How a working set stands to the rows that want to move."""

    complete: Any
    """Whether it had them all from the start, so that a short move in it is the last."""
    lacking: Any
    """Whether it is known to lack some, so that its model is not worth finishing."""
    excess: Any = None
    """The largest entry of the gradient over that of the penalty's subgradient, or 0 if it has none."""


EVERYTHING = Cover(np.True_, np.False_)


def applies(objective: Objective, penalty: Penalised) -> bool:
    large = objective.matrix is not None and objective.matrix.shape[1] > _MOST_WITHOUT
    return large and penalty.traits.holds_zeros


def capacity(m: int, n: int) -> int:
    """The size under a trace. A lasso's support has at most m entries."""
    return max(_MOST_WITHOUT, min(n // 8, 3 * m // 2, _LARGEST_TRACED))


def on_all_rows(objective: Objective, at: Expansion, once: bool = False) -> Curvature:
    """A large Gram matrix does not repay a model that is used only `once`."""
    if objective.matrix is None:
        return Curvature(objective.hessian(at), objective.diagonal(at))
    large = once and objective.matrix.shape[1] > _MOST_WITHOUT
    hessian: Any = objective.hessian(at) if large else objective.hessian_on(at, None)
    return Curvature(hessian, hessian.diagonal())


def empty(objective: Objective, at: Expansion) -> Curvature:
    """A set with no free row."""
    assert objective.matrix is not None
    xp, (m, n) = namespace(at.x), objective.matrix.shape
    if xp is np:
        return Curvature(None, None, None, np.zeros(n, bool))  # type: ignore[arg-type]
    rows, free = jnp.zeros(capacity(m, n), jnp.int32), jnp.zeros(n, bool)
    like = jax.eval_shape(lambda: _on_rows(objective, at, rows, free, jnp.int32(0)))
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)


def revised(
    objective: Objective,
    penalty: Penalised,
    old: Curvature,
    x: Array,
    at: Expansion,
    passes: Array,
    last_step: Array,
) -> tuple[Curvature, Cover]:
    """The set for the next model. The old one stays if it is complete, and its curvature holds."""
    c, xp = penalty.coordinates, namespace(x)
    gradient, scales = c.flat(at.gradient), positive(c.flat(objective.scales))
    steps = penalty.steps(scales)

    def by_row(v: Array) -> Array:
        return abs(v) if c.size == c.n_rows else abs(v).reshape(c.n_rows, -1).max(1)

    move = penalty.prox(x - steps * gradient, steps) - x
    violation = by_row(move * scales**0.5)
    used = (by_row(x) > 0) | ~xp.isfinite(violation)  # The model then reports the NaN.
    wanting = used | (violation > 0)
    n_used, n_wanting, left_out, n_free = sums(used, wanting, wanting & ~old.free, old.free)
    # Few rows join at a time: a support far beyond the rank of A takes long to thin out.
    spare = (n_used // 2 + _SPARE_ROWS) << xp.clip(passes - _PASSES_BEFORE_GROWING, 0, 8)
    count = xp.clip(n_used + spare, _FEWEST_ROWS, c.n_rows)
    if old.rows is not None and xp is not np:  # It is worth fewer spare rows to stay in the size.
        fits = n_used + xp.minimum(n_wanting - n_used, spare // 4) <= len(old.rows)
        count = xp.where(fits, xp.minimum(count, len(old.rows)), count)
    complete = (left_out == 0) & (n_free > 0)

    def choose() -> Curvature:
        """First the support, then the rows that most want to join it, then the steepest others."""
        steepness = by_row(gradient)
        worst, steepest = maxima(violation, steepness)
        score = xp.where(violation > 0, 1 + violation / worst, steepness / steepest)
        score = xp.where(used, 4, xp.where(score > 0, score, 0))
        return _on_rows(objective, at, *_best(score, count, old), count)

    kept = complete & (objective.quadratic or last_step <= penalty.eps ** (1 / 3))
    steepest, resisted = maxima(abs(gradient), abs(gradient + move / steps))
    excess = xp.where(resisted > penalty.eps * steepest, steepest / resisted, 0)
    return when(~kept, choose, old), Cover(complete, ~kept & (n_wanting > count), excess)


def _best(score: Array, count: Array, old: Curvature) -> tuple[Array, Array]:
    """The rows of the highest scores, and marks for the `count` best."""
    if isinstance(score, np.ndarray):
        free = np.zeros(len(score), bool)
        free[np.argpartition(-score, count - 1)[:count]] = True
        return np.flatnonzero(free), free
    assert old.rows is not None
    size = len(old.rows)
    rows = lax.top_k(score.astype(jnp.float32), size)[1]
    free = jnp.zeros(len(score), bool).at[rows].set(jnp.arange(size, dtype=jnp.int32) < count)
    return rows, free | ((score > 1) & (count > size))


def _on_rows(
    objective: Objective, at: Expansion, rows: Array, free: Array, count: Array
) -> Curvature:
    if isinstance(rows, np.ndarray):
        hessian, fits = objective.hessian_on(at, rows), True
    else:  # The shape is fixed anyway, and a Gram matrix of the full size would seldom pay.
        hessian, fits = objective.hessian(at).on_columns(rows, free[rows])  # type: ignore[attr-defined]
    return Curvature(hessian, hessian.diagonal(), rows, free, ~((count <= len(rows)) & fits))


class Part(NamedTuple):
    """A `Curvature`, laid out for a model."""

    hessian: Hessian
    diagonal: Array
    penalty: Penalised
    room: int
    """The most entries of a face that can be factorised."""
    take: Callable[[Array], Array] = lambda v: v
    """Takes the model's entries from those of the whole unknown."""
    place: Callable[[Array, Array], Array] = lambda v, around: v
    """Puts them back among the others."""


def part(objective: Objective, penalty: Penalised, on: Curvature, at: Expansion) -> Part:
    c, xp = penalty.coordinates, namespace(penalty.eta)
    if objective.matrix is None:
        return Part(on.hessian, c.flat(on.diagonal), penalty, _LEAST_ROOM)
    count, width = len(on.diagonal), c.size // c.n_rows
    if xp is np and penalty.traits.alike:
        return _compact(penalty, on, width)
    room = max(_LEAST_ROOM, count * isinstance(on.hessian, Gram))
    if on.rows is None or on.free is None:
        hessian = on.hessian.padded(count) if xp is np else on.hessian
        return Part(hessian, xp.repeat(on.diagonal, width), penalty, room)

    free, diagonal = xp.repeat(on.free, width), c.flat(objective.scales).reshape(c.n_rows, -1)
    if xp is np:
        size = rounded_up(count, _FEWEST_ROWS, count**2)
        hessian = Embedded(padded(on.rows, size, fill=c.n_rows), on.hessian.padded(size))
        diagonal, room = diagonal.copy(), max(room, size * isinstance(on.hessian, Gram))
        diagonal[on.rows] = on.diagonal[:, None]
    else:
        hessian = Embedded(on.rows, on.hessian, objective.hessian(at), on.outgrown)
        diagonal = diagonal.at[on.rows].set(on.diagonal[:, None])
        room = max(room, min(count, objective.matrix.shape[0] + _SPARE_ROWS, 2 * _LEAST_ROOM))
    penalty = dataclasses.replace(penalty, free=free)
    return Part(hessian, diagonal.ravel(), penalty, room, place=lambda v, a: xp.where(free, v, a))


def _compact(penalty: Penalised, on: Curvature, width: int) -> Part:
    count, rows = len(on.diagonal), slice(None) if on.rows is None else on.rows
    c = rounded(penalty.coordinates, count)
    size, n_rows = c.size, c.n_rows

    def take(v: Array) -> Array:
        return padded(v.reshape(-1, width)[rows].ravel(), size)

    def place(v: Array, around: Array) -> Array:
        out = np.array(around).reshape(-1, width)
        out[rows] = v[: count * width].reshape(-1, width)
        return out.ravel()  # type: ignore[return-value]

    diagonal = padded(np.repeat(on.diagonal, width), size)  # type: ignore[arg-type]
    penalty = dataclasses.replace(penalty, coordinates=c, free=np.arange(size) < count * width)  # type: ignore[arg-type]
    room = max(_LEAST_ROOM, n_rows * isinstance(on.hessian, Gram))
    return Part(on.hessian.padded(n_rows), diagonal, penalty, room, take, place)
