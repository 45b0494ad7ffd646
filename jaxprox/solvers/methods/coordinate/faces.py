"""Newton's step on the face of a point: the entries that the prox does not hold at a kink.

If s is the penalty's slope at x, then prox(x + S s) = x for any step S at which the prox is
continuous. With a long step, the prox therefore projects a point onto the face: it leaves what is
on the face alone, and stops an entry that would cross a kink there. The step follows that
projection if the objective falls, and otherwise ends at the first kink.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import FALSE, float64, int32
from jaxprox._jax.loops import add_row, at, put, repeat
from jaxprox.solvers.methods.coordinate.model import EPS, Model
from jaxprox.solvers.solution import THRESHOLD_SHARE

_MOST_TRIALS = 12


class Face(NamedTuple):
    """The penalty around a point, slot by slot."""

    slope: Array
    bend: Array
    """Its curvature, along the radius of a group. It is inf where the entry is held."""
    value: Array


class Sizes(NamedTuple):
    """Squared lengths."""

    scaled: Array
    raw: Array
    pull: Array
    """That of the penalty's scaled slope on the face."""
    free: Array
    """The number of entries there."""


def described(model: Model, count: Array, x: Array, half: Array, old: Face) -> Face:
    """That of x, which is the prox of `half`. With a `count` of 0, it is the `old` one."""

    def describe(j: Array, face: Face) -> Face:
        (number, share), term = model.polar(j, lambda i: at(half, i)), model.term(j)
        z, slope, bend = term.linearised(number, 1 / at(model.diagonal, j))
        here = model.polar(j, lambda i: at(x, i))[0]
        held = (here == 0) & ((z != 0) | (model.spans is not None))
        value = jnp.where(model.span(j)[0] == j, term.value(here), 0)
        return _with_slot(face, j, slope * share, jnp.where(held, jnp.inf, bend), value)

    return repeat(count, describe, old._replace(value=jnp.where(count > 0, 0, old.value)))


def _with_slot(face: Face, j: Array, slope: Array, bend: Array, value: Array) -> Face:
    return Face(put(face.slope, slope, j), put(face.bend, bend, j), face.value + value)


def sizes(model: Model, x: Array, face: Face) -> Sizes:
    def add(j: Array, total: Sizes) -> Sizes:
        d, here, slope = at(model.diagonal, j), at(x, j), at(face.slope, j)
        square = jnp.where(here == 0, 0, abs(here) + THRESHOLD_SHARE * abs(slope) / d) ** 2
        free = at(face.bend, j) < jnp.inf
        terms = d * square, square, jnp.where(free, slope * slope / d, 0), free.astype(float)
        return Sizes(*map(jnp.add, total, terms))

    return repeat(model.count, add, Sizes(*np.zeros(4)))


def hessian_row(model: Model, x: Array, face: Face, j: Array) -> Array:
    """That of the loss and the penalty together. A norm bends across its radius too."""
    row, bend = at(model.gram, j), at(face.bend, j)
    if model.spans is None:
        return put(row, at(model.gram, j, j) + bend, j)
    radius, share = model.polar(j, lambda i: at(x, i))
    across = _radial(model, j, x, face.slope, radius) / radius

    def add(i: Array, row: Array) -> Array:
        own = (bend - across) * share * at(x, i) / radius + jnp.where(i == j, across, 0)
        return put(row, at(model.gram, j, i) + own, i)

    return model.over_block(j, add, row)


def _radial(model: Model, j: Array, x: Array, v: Array, radius: Array) -> Array:
    """The part of v that changes the number of j's block."""
    if model.spans is None:
        return at(v, j)
    return model.block_sums(j, lambda i: [at(x, i) * at(v, i)], 1)[0] / radius


class Point(NamedTuple):
    x: Array
    gradient: Array
    face: Face


class _Kink(NamedTuple):
    share: Any = float64(np.inf)
    block: Any = int32(-1)
    """Its first slot."""
    number: Any = float64(0)


class Step(NamedTuple):
    end: Point
    share: Array
    kink: Any
    """The first `_Kink` on the way."""
    fall: Array
    cut: Array
    """Whether the face has become smaller."""
    trials_left: Array


def step(
    model: Model, start: Point, direction: Array, share: Array, eta: Array, rounding: Array
) -> Step:
    """Goes at most that `share` of the way. The objective may rise by its `rounding`."""

    def attempt(s: Step) -> Step:
        x, face, kink, cut = _projected(model, start, direction, s, eta)

        def follow(j: Array, gradient: Array) -> Array:
            move = at(x, j) - at(start.x, j)
            return add_row(jnp.where(move == 0, 0, model.count), gradient, move, model.gram, j)

        def add(j: Array, rise: Array) -> Array:
            return rise + (at(gradient, j) + at(start.gradient, j)) * (at(x, j) - at(start.x, j))

        gradient = repeat(model.count, follow, start.gradient)
        fall = jnp.where(start.face.value == face.value, 0, start.face.value - face.value)
        fall -= repeat(model.count, add, jnp.zeros(())) / 2
        left = jnp.where(fall >= -rounding, 0, s.trials_left - 1)
        kink = jax.tree.map(lambda a, b: jnp.where(left > 1, a, b), kink, _Kink())
        share = jnp.where(left > 1, jnp.where(kink.share < jnp.inf, kink.share, s.share / 4), 0)
        return Step(Point(x, gradient, face), share, kink, fall, cut, left)

    trials = jnp.where(share > 0, int32(_MOST_TRIALS), 0)
    first = Step(start, share, _Kink(), jnp.zeros(()), FALSE, trials)
    return lax.while_loop(lambda s: s.trials_left > 0, attempt, first)


def _projected(
    model: Model, start: Point, direction: Array, s: Step, eta: Array
) -> tuple[Array, Face, _Kink, Array]:
    """The block of `s.kink` is put at that kink, whatever the rounding."""
    t, x, old = s.share, start.x, start.face

    def along(i: Array) -> Array:
        return at(x, i) + t * at(direction, i)

    def project(j: Array, state: tuple[Array, Face, _Kink, Array]) -> tuple[Any, ...]:
        new, face, kink, cut = state
        number, bend = model.polar(j, lambda i: at(x, i))[0], at(old.bend, j)
        slope, move = (_radial(model, j, x, v, number) for v in (old.slope, direction))
        (target, share), move = model.polar(j, along), t * move
        if model.spans is not None:  # A group that passes by zero has crossed its kink.
            target = jnp.where(number + move > 0, target, number + move)
        long = jnp.where(slope == 0, 0, (abs(number) + abs(target)) / abs(slope))
        long = jnp.maximum(jnp.minimum(long, 0.5 / eta), 1 / at(model.diagonal, j))
        term, first = model.term(j), model.span(j)[0]
        half = target + long * (slope + bend * (target - number))
        z, slope, bent = term.linearised(half, long)

        strays = abs(z - target) > 8 * EPS * (abs(half) + abs(number))
        place = jnp.where(bent == jnp.inf, z, 0)
        met = _Kink(t * (place - number) / move, first, place)
        stopped = (bent == jnp.inf) | (strays & (number * target < 0))
        sooner = (
            (bend < jnp.inf) & stopped & (met.share >= 0) & (met.share < jnp.minimum(t, kink.share))
        )
        pinned, stays = first == s.kink.block, (bend == jnp.inf) | (t == 0)
        z = jnp.where(pinned, s.kink.number, jnp.where(stays, number, z))
        bent = jnp.where(pinned, jnp.inf, jnp.where(stays, bend, bent))
        if model.spans is not None:
            z, bent = jnp.maximum(z, 0), jnp.where(z > 0, bent, jnp.inf)
        slope = jnp.where(stays, at(old.slope, j), slope * share)
        return (
            put(new, jnp.where(stays & ~pinned, at(x, j), z * share), j),
            _with_slot(face, j, slope, bent, jnp.where(first == j, term.value(z), 0)),
            jax.tree.map(lambda a, b: jnp.where(sooner & ~pinned, a, b), met, kink),
            cut | ((bent == jnp.inf) & (bend < jnp.inf)),
        )

    blank = s.end.x, s.end.face._replace(value=jnp.zeros(())), _Kink(), FALSE
    return repeat(model.count, project, blank)
