"""Chooses the few columns that a model needs, as glmnet, celer and skglm do, and lays them out.

On the host, the model of a penalty that treats its rows alike holds the working set alone, padded
to one of a few sizes. Any other keeps the unknown's shape, and holds the other rows at zero. Under
a trace the set has one size, and A itself serves while it is larger than that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import FALSE, TRUE, UNUSED, hosted, namespace
from jaxprox._jax.phases import select, when
from jaxprox._jax.reductions import maxima, sums
from jaxprox.linalg.classes import ClassGram
from jaxprox.linalg.hessians import Embedded, Gram
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.losses.interface import Expansion, Objective
from jaxprox.solvers.bounds import capacity
from jaxprox.solvers.methods.newton.stopping import Record
from jaxprox.solvers.penalised import FEWEST_ENTRIES, Penalised, Traits, positive, rounded

_MOST_WITHOUT = 256
"""With no more columns than this, a model takes them all."""
_FEWEST_ROWS, _SPARE_ROWS = 128, 32
_PASSES_BEFORE_GROWING, _MOST_DOUBLINGS = 32, 12
_FIRST_FALL, _LATER_FALL = 32, 4
"""How far the penalty may be below the gradient in the first pass, and in each later one."""
_ROOM, _ROOM_FOR_A_SET = 512, 1024
"""The largest face whose matrix is worth building from products."""
_LARGEST_COPY = 2**20
"""With more entries, the whole of A keeps its own shape."""


class Curvature(NamedTuple):
    """The Hessian on some rows of the unknown, or on all."""

    hessian: Any
    diagonal: Array
    """It has a number for each of those rows if their entries curve alike, or for each entry."""
    rows: Any = None
    """None for all."""
    free: Array = UNUSED
    """Marks the rows that may move."""
    outgrown: Array = FALSE
    """Whether they are more than `hessian` holds."""


class Cover(NamedTuple):
    """How a model stands to the whole problem."""

    complete: Array = TRUE
    """Whether it has every row that wants to move, so that a short move in it is the last."""
    lacking: Array = FALSE
    """Whether it is known to be replaced, so that it is not worth finishing."""
    factor: Array | None = None
    """That on the penalty, if it may be above 1."""


def applies(objective: Objective, traits: Traits) -> bool:
    large = objective.matrix is not None and objective.matrix.shape[1] > _MOST_WITHOUT
    return large and traits.holds_zeros


def on_all_rows(objective: Objective, at: Expansion, once: bool = False) -> Curvature:
    """A large Gram matrix does not repay a model that is used only `once`."""
    if objective.matrix is None:
        return Curvature(objective.hessian(at), objective.diagonal(at))
    large = once and objective.matrix.shape[1] > _MOST_WITHOUT
    hessian = objective.hessian(at) if large else objective.hessian_on(at, None)
    return Curvature(hessian, hessian.diagonal())


def empty(objective: Objective, at: Expansion) -> Curvature:
    """A set with no free row."""
    xp, (m, n) = namespace(at.x), objective.matrix.shape
    if xp is np:
        return Curvature(UNUSED, UNUSED, UNUSED, hosted(np.zeros(n, bool)))
    rows, free = jnp.zeros(capacity(m, n), jnp.int32), jnp.zeros(n, bool)
    like = jax.eval_shape(lambda: _on_rows(objective, at, rows, free, jnp.int32(0)))
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)


def revised(
    objective: Objective, penalty: Penalised, old: Curvature, x: Array, at: Expansion, past: Record
) -> tuple[Curvature, Cover]:
    """The set for the next model. The old one stays if it has every row that wants to move."""
    c, xp = penalty.coordinates, namespace(x)
    gradient, scales = c.flat(at.gradient), positive(c.flat(objective.scales))
    steps = penalty.steps(scales)

    def by_row(v: Array) -> Array:
        return abs(v) if c.size == c.n_rows else abs(v).reshape(c.n_rows, -1).max(1)

    move = penalty.prox(x - steps * gradient, steps) - x
    violation, steepness = by_row(move * scales**0.5), by_row(gradient)
    used = (by_row(x) > 0) | ~xp.isfinite(violation)  # The model then reports the NaN.
    wanting = used | (violation > 0)
    n_used, n_wanting, left_out, n_free = sums(used, wanting, wanting & ~old.free, old.free)
    worst, steepest, resisted = maxima(violation, steepness, by_row(gradient + move / steps))
    count = xp.minimum(_count(old, n_used, n_wanting, past), c.n_rows)

    def choose() -> Curvature:
        """First the support, then the rows that most want to join it, then the steepest others."""
        score = xp.where(violation > 0, 1 + violation / worst, steepness / steepest / 2)
        score = xp.where(used, 4, xp.where(score > 0, score, 0))
        return _on_rows(objective, at, *_best(score, count, old), count)

    complete = (left_out == 0) & (n_free > 0)
    new, cover = when(~complete, choose, old), Cover(complete, ~complete & (n_wanting > count))
    if not objective.quadratic:
        stale = complete & (objective.has_kinks or past.step > penalty.eps ** (1 / 3))
        new = when(stale, lambda: _refreshed(objective, at, old), new)
    if objective.matrix.shape[0] < c.n_rows:
        cover = _continued(cover, penalty, steepest, resisted, past.factor)
    return new, cover


def _count(old: Curvature, n_used: Array, n_wanting: Array, past: Record) -> Array:
    """Few rows join at a time, unless that is leading nowhere."""
    xp = namespace(n_used)
    doublings = xp.maximum(past.passes - _PASSES_BEFORE_GROWING, past.idle - 1)
    spare = n_used // 2 + (_SPARE_ROWS << xp.clip(doublings, 0, _MOST_DOUBLINGS))
    count = xp.maximum(n_used + spare, _FEWEST_ROWS)
    if xp is np:
        return count
    fits = n_used + xp.minimum(n_wanting - n_used, spare // 4) <= len(old.rows)
    return xp.where(fits, xp.minimum(count, len(old.rows)), count)


def _continued(
    cover: Cover, penalty: Penalised, steepest: Array, resisted: Array, last: Array
) -> Cover:
    """Strengthens a convex penalty by a factor that falls to 1 as the gradient does.

    With a wide A, a penalty that resists far less than the gradient pulls lets in more columns
    than there are rows, and they would have to leave again one by one.
    """
    excess = select(last < np.inf, steepest / _LATER_FALL, steepest / _FIRST_FALL) / resisted
    factor = namespace(excess).minimum(excess, last / 2)
    needed = (penalty.eta == 0) & (factor > 1) & (resisted > penalty.eps * steepest)
    one = np.ones((), factor.dtype)
    return Cover(cover.complete & ~needed, cover.lacking | needed, select(needed, factor, one))


def _best(score: Array, count: Array, old: Curvature) -> tuple[Array, Array]:
    """The rows of the highest scores, and marks for the `count` best."""
    if isinstance(score, np.ndarray):
        free = np.zeros(len(score), bool)
        free[np.argpartition(-score, count - 1)[:count]] = True
        return np.flatnonzero(free), free
    size = len(old.rows)
    rows = lax.top_k(score.astype(jnp.float32), size)[1]
    marks = jnp.zeros(len(score), bool).at[rows].set(jnp.arange(size, dtype=jnp.int32) < count)
    return rows, marks | ((score >= 1) & (count > size))


def _on_rows(
    objective: Objective, at: Expansion, rows: Array, free: Array, count: Array
) -> Curvature:
    if isinstance(rows, np.ndarray):
        hessian = objective.hessian_on(at, rows)
        return Curvature(hessian, hessian.diagonal(), rows, free)
    # The shape is fixed anyway, and a Gram matrix of the full size would seldom pay.
    hessian, fits = objective.hessian(at).on_columns(rows, free[rows])
    return Curvature(hessian, hessian.diagonal(), rows, free, ~((count <= len(rows)) & fits))


def _refreshed(objective: Objective, at: Expansion, old: Curvature) -> Curvature:
    """The same columns, with the curvature that their rows have at a new point."""
    if isinstance(old.rows, np.ndarray):
        hessian = objective.hessian_on(at, hosted(old.rows))
    else:
        hessian = objective.hessian(at)._replace(A=old.hessian.A)
    return old._replace(hessian=hessian, diagonal=hessian.diagonal())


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
        return hosted(out.ravel())

    hessian, diagonal = on.hessian.padded(c.n_rows), padded(on.diagonal.ravel(), c.size)
    penalty = dataclasses.replace(penalty, coordinates=c, free=np.arange(c.size) < count * width)
    return Part(hessian, diagonal, penalty, _room(hessian), take, place)


def _room(hessian: Any) -> int:
    return max(_ROOM, hessian.diagonal().size) if isinstance(hessian, Gram | ClassGram) else _ROOM
