"""Asks the prox which blocks would leave zero, and chooses a working set, as celer does."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import (
    FALSE,
    Carry,
    float64,
    hosted,
    int32,
    placed,
    taken,
)
from jaxprox._jax.loops import repeat
from jaxprox._jax.phases import each, phase, select
from jaxprox.linalg import gathered
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.solvers.methods.coordinate.fits import Fits, Set
from jaxprox.solvers.methods.coordinate.model import NOISE
from jaxprox.solvers.methods.coordinate.terms import Terms

_FEWEST_BLOCKS = 1024
_FEWEST_JOINING, _FEWEST_SPARE, _MOST_IDLE = 48, 16, 64
_HALVINGS, _STEEPEST = 24, 1e150


class Pulls(NamedTuple):
    """The loss's gradient at entries that are zero, with a first axis for the stages."""

    gradients: Array
    numbers: Array
    roundings: Array
    """Each times a column's length is that of its gradient."""


class Screen(NamedTuple):
    """The unknown's blocks, as far as they are seen from outside the working set."""

    problem: Fits
    scales: Array
    lengths: Array

    @classmethod
    def of(cls, problem: Fits) -> "Screen":
        scales, lengths = (problem.xp.repeat(a, problem.width) for a in problem.column_sizes())
        return cls(problem, _norms(problem, scales**0.5) ** 2, _norms(problem, lengths))

    def pulls(self, slopes: Array) -> Pulls:
        """`slopes` are those of the predictions, for some stages."""
        gradients, roundings = self.problem.whole_gradient(slopes)
        return Pulls(gradients, self.numbers(gradients), roundings)

    def numbers(self, gradients: Array) -> Array:
        """That of each block in minus the gradient."""
        return -gradients if self.problem.groups is None else _norms(self.problem, gradients)

    def leaving(self, terms: Terms, stand_in: Array, pulls: Array, slack: Array) -> Array:
        """By stage: how hard each block would leave zero, if its pull were off by `slack`.

        It is the part of the pull that the penalty does not resist, or at most 0.
        """
        xp = self.problem.xp
        if terms.form.sides:
            pulls = abs(pulls) if terms.form.sides == 2 else pulls
            return pulls + slack - terms.slopes()[: len(pulls)]

        def one(item: Carry) -> Array:
            vectors = xp.stack([self.scales, *item[1:]])
            return _on_blocks(_leaving, terms.staged(item[0][None]), vectors, stand_in)

        return each(one, (xp.arange(len(pulls), dtype=np.int32), pulls, slack))

    def lasso(self, terms: Terms) -> Array:
        """The lasso that stands in at first: the slopes that take a block from zero.

        Half of them if the prox jumps, since such a penalty lets a block in late.
        """
        return _on_blocks(_thresholds, terms, self.scales[None]) / (1 + terms.form.jumps)

    def blocks(self, places: Array) -> Array:
        groups = self.problem.groups
        return (
            places
            if groups is None
            else taken(self.problem.xp.asarray(groups.blocks), places, len(self.scales))
        )

    def marks(self, on: Set, slots: Array) -> Array:
        """The blocks of some slots."""
        xp, groups = self.problem.xp, self.problem.groups
        marks = placed(slots, on.places, self.problem.size)
        return marks if groups is None else _sums(self.problem, marks.astype(float)) > xp.zeros(())

    def wanting(self, terms: Terms, stand_in: Array, on: Set, pulls: Pulls, scale: Array) -> Array:
        """`leaving`, outside the set. It is above 0, or NaN, for the blocks that should join.

        A's precision may hide a block that wants to. The kernel ignores one that barely does.
        """
        xp, ignored = self.problem.xp, NOISE * scale[:, None] * self.scales[None] ** 0.5
        slack = pulls.roundings[:, None] * self.lengths[None] - ignored
        numbers = pulls.numbers
        if not terms.form.sides:
            numbers, slack = xp.where(abs(numbers) <= ignored, 0, numbers), slack.clip(0)
        inside = self.marks(on, on.places >= 0)
        return xp.where(inside[None], -np.inf, self.leaving(terms, stand_in, numbers, slack))

    def scores(self, pulls: Array, wanting: Array, later: Array) -> Array:
        """Above 2 for the blocks that want to join, and above 1 for those that will `later`."""
        xp, root = self.problem.xp, self.scales**0.5
        moves = xp.maximum(wanting, later) / root
        steepness = xp.where(wanting == -np.inf, 0, abs(pulls) / root)
        out = xp.where(moves > 0, 1 + moves / moves.max() / 2, steepness / steepness.max())
        out = xp.where(out > 0, out, 0) + xp.where(wanting <= 0, 0, 1.25)
        return xp.where(wanting == -np.inf, -1, out).astype(np.float32)

    def excess(self, terms: Terms, pulls: Array, wanting: Array) -> Array:
        """The ratio of the steepest pull to a lasso's slope there, or 0 if it has none."""
        xp, steepest = self.problem.xp, (wanting / self.scales**0.5).argmax()
        ratios = abs(pulls) / terms.slopes()[0]
        return xp.where(ratios[steepest] * NOISE < 1, ratios[steepest], 0)

    def support(self, x: Array | None, room: int) -> Set:
        """The set of the blocks in which x is not zero, or of as many as fit."""
        problem, xp, none = self.problem, self.problem.xp, int32(0)
        places = xp.full(0 if xp is np else room, problem.size, np.int32)
        empty = Set(none, places, places, gathered.nothing(problem.A, len(places), xp))
        if x is None:
            return empty
        sizes = xp.where(xp.isnan(x), np.inf, abs(x))
        sizes = self.by_place(_norms(problem, sizes) * self.scales**0.5)
        count = xp.minimum(
            (sizes > 0).sum(dtype=np.int32), room * 3 // 4 if room < problem.size else room
        )
        scores = xp.where(sizes > 0, 1 + xp.log2(sizes.clip(1e-300, 1e300)) / 1024, -1)
        return self._filled(empty, scores, none, count)

    def by_place(self, by_block: Array) -> Array:
        groups = self.problem.groups
        return by_block if groups is None else by_block[groups.blocks]

    def revised(
        self, on: Set, x: Array, scores: Array, room: int, spare: Array
    ) -> tuple[Set, Array]:
        """With the blocks of the best scores, and the first slot that has changed.

        Few join at a time, and some that are near to it. If most slots are idle, the set is filled
        anew. `x` is on the old one, and there is a spare slot for every `spare` that it uses.
        """
        problem, xp, groups = self.problem, self.problem.xp, self.problem.groups
        used = self.marks(on, x != 0)
        used, scores = self.by_place(used), self.by_place(scores)
        afresh = xp.where(used, 4, xp.where(scores < 0, 1, scores))
        n_used, wanting = used.sum(dtype=np.int32), (scores > 1).sum(dtype=np.int32)
        largest = 1 if groups is None else int(np.diff(groups.starts).max())
        joining = xp.minimum(wanting, xp.maximum(n_used // 2, _FEWEST_JOINING * problem.width))
        if problem.ridge is None:  # Those beyond the number of equations would have to leave again.
            free = problem.A.shape[0] * problem.width * largest - n_used
            joining = xp.minimum(joining, xp.maximum(free // 2, _FEWEST_JOINING * problem.width))
        joining += n_used // spare + _FEWEST_SPARE + largest
        joining = xp.minimum(joining, problem.size - on.count)
        anew = (on.count > n_used * 3 // 2 + _MOST_IDLE) | (on.count + joining > room)
        start = select(anew, int32(0), on.count)
        count = xp.minimum(select(anew, n_used + joining, on.count + joining), room).astype(
            np.int32
        )
        return self._filled(on, select(anew, afresh, scores), start, count), start

    def _filled(self, on: Set, scores: Array, start: Array, count: Array) -> Set:
        """With the places of the best scores in the slots from `start` to about `count`."""
        problem, xp, groups = self.problem, self.problem.xp, self.problem.groups
        best = _best(scores, count - start, len(on.places))
        if groups is not None and len(best):  # The last group may not have come whole.
            last = best[xp.maximum(count - start - 1, 0)]
            block, starts = xp.asarray(groups.blocks)[last], xp.asarray(groups.starts)
            partial = (last + 1 < starts[block + 1]) & (count > start)
            count -= select(partial, last + 1 - starts[block], int32(0))
        if xp is np:
            places = hosted(np.concatenate([on.places[:start], best[: count - start]]))
        else:
            slots = jnp.arange(len(on.places), dtype=jnp.int32)
            places = jnp.where(slots < start, on.places, jnp.roll(best, start))
            places = jnp.where(slots < count, places, problem.size)
        return problem.on(places, on, start, count)


def _best(scores: Array, count: Array, slots: int) -> Array:
    """The places of the highest scores, from the top. Equal ones keep their order."""
    if isinstance(scores, np.ndarray):
        high = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
        return int32(high[np.argsort(-scores[high], kind="stable")[:count]])
    best = lax.top_k(scores.astype(jnp.float32), min(slots, len(scores)))[1]
    return jnp.pad(best, (0, slots - len(best)))


def _sums(problem: Fits, by_place: Array) -> Array:
    groups = problem.groups
    assert groups is not None
    if problem.xp is np:
        return hosted(np.add.reduceat(by_place, groups.starts[:-1], -1))
    return jax.ops.segment_sum(by_place.T, groups.blocks, len(groups.starts) - 1, True).T


def _norms(problem: Fits, v: Array) -> Array:
    return (
        v if problem.groups is None else _sums(problem, v[..., problem.groups.entries] ** 2) ** 0.5
    )


def _on_blocks(kernel: Carry, terms: Terms, vectors: Array, *others: Array) -> Array:
    """The host shows it only a few sizes."""
    count = vectors.shape[1]
    if not isinstance(vectors, np.ndarray):
        return kernel(terms, vectors, *others)
    size = rounded_up(count, _FEWEST_BLOCKS, count, 2**16)
    terms = terms.changed(lambda a: padded(a, len(a), size, fill=1))
    return kernel(terms, padded(vectors, len(vectors), size, fill=1), *others)[..., :count]


def _proxes(terms: Terms, stand_in: Array, slopes: Array, scales: Array) -> Array:
    """Where each row of `slopes` takes the blocks from zero."""

    def one(j: Array, slope: Array, scale: Array) -> Array:
        return terms.term(int32(0), j, stand_in).prox(slope / scale, 1 / scale)

    blocks = jnp.arange(len(scales), dtype=jnp.int32)
    return jax.vmap(lambda row: jax.vmap(one)(blocks, row, scales))(slopes)


@phase()
def _leaving(terms: Terms, vectors: Array, stand_in: Array) -> Array:
    scales, pulls, slack = vectors
    up, down = (
        _proxes(terms, stand_in, (pulls + sign * slack)[None], scales)[0] for sign in (1, -1)
    )
    return jnp.maximum(abs(up), abs(down)) * scales


@phase()
def _thresholds(terms: Terms, vectors: Array) -> Array:
    """By bisection on the logarithm."""
    signs = np.array([[-1.0], [1.0]])

    def halve(_: Array, state: Carry) -> Carry:
        low, factor = state
        stays = _proxes(terms, FALSE, signs * low * factor, vectors[0]) == 0
        return jnp.where(stays, low * factor, low), jnp.sqrt(factor)

    start = jnp.full((2, vectors.shape[1]), 1 / _STEEPEST), float64(_STEEPEST)
    return repeat(int32(_HALVINGS), halve, start)[0]
