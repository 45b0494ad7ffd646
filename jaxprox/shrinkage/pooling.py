"""Pool adjacent violators, for the isotonic problem behind eROWL, ROWL's envelope and SLOPE.

Over nonincreasing levels u, each row minimises the sum of

    spring * (u_i - anchor_i)^2 / 2  +  stiffness * (u_i - hinge_i)+^2 / 2  -  load_i * u_i

The hinges are nondecreasing, so the active ones (u_i > hinge_i) form a prefix, which only grows as
entries are added. Each entry is therefore pushed, merged and activated at most once: O(n) in all.

A block keeps the net force on it when it sits at its last anchor, not its sums. Tied entries then
pool correctly however small the stiffness, and compensated addition keeps long blocks accurate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._linalg import select
from jaxprox.shrinkage import bisection
from jaxprox.shrinkage.rowwise import gather, read, rowwise, scatter_add, write


class Pooled(NamedTuple):
    depth: Array
    """anchor - u."""
    alone: Array
    """Whether the entry is a block by itself."""
    active: Array
    """Whether u is above the entry's hinge."""


def pool(
    anchor: Array, load: Array, hinge: Array, spring: Array, stiffness: Array, ordered: bool = False
) -> Pooled:
    """Solves the problem above along the last axis. The coefficients have one entry per row.

    `ordered` promises that there is no load and that the anchors do not rise. A row is then
    finished at its first entry that is alone and not active.
    """
    anchor, load, hinge = jnp.broadcast_arrays(anchor, load, hinge)
    spring, stiffness = (jnp.broadcast_to(c, (*anchor.shape[:-1], 1)) for c in (spring, stiffness))
    last, alone, depth, n_active = _blocks(ordered)(anchor, load, hinge, spring, stiffness)
    active = lax.broadcasted_iota(jnp.int32, anchor.shape, anchor.ndim - 1) < n_active

    # Given the blocks, the solution is an explicit function, and that supplies the derivatives.
    pivot = gather(lax.stop_gradient(anchor), last)
    stretch = jnp.where(active, pivot - hinge, 0)
    force = scatter_add(spring * (pivot - anchor) + stiffness * stretch - load, last)
    weight = scatter_add(spring + jnp.where(active, stiffness, 0), last)
    formula = anchor - pivot + gather(force / jnp.where(weight > 0, weight, 1), last)
    return Pooled(with_derivative_of(depth, formula), alone, active)


class _Sweep(NamedTuple):
    """The top block [first, last], and every finished block under the index of its last entry."""

    row: Array
    first: Array
    last: Array
    next_hinge: Array
    force: Array
    lost: Array
    """What rounding has taken from `force`."""
    firsts: Array
    forces: Array
    losts: Array
    weights: Array
    next_hinges: Array


def _sweep(*rows: Array, ordered: bool = False) -> tuple[Array, ...]:
    """Runs through all rows in one loop over scalars, which XLA compiles to native code."""
    n_rows, n = rows[0].shape
    anchor, load, hinge, springs, stiffnesses = (a.ravel() for a in rows)
    end, dtype = n_rows * n, anchor.dtype

    def advance(s: _Sweep) -> _Sweep:
        """Activates one hinge, or merges two blocks, or pushes one entry, in that priority."""
        spring, stiffness = read(springs, s.row), read(stiffnesses, s.row)
        size = s.last - s.first + 1
        n_hinges = jnp.maximum(s.next_hinge - s.first, 0)
        own = spring * size.astype(dtype) + stiffness * n_hinges.astype(dtype)
        # Writing before reading lets XLA update in place.
        firsts, weights = write(s.firsts, s.last, s.first), write(s.weights, s.last, own)
        forces, losts = write(s.forces, s.last, s.force), write(s.losts, s.last, s.lost)
        level = read(anchor, s.last)

        below, has_below = jnp.maximum(s.first - 1, 0), s.first > s.row * n
        other = read(weights, below)
        pull = read(forces, below) - other * (read(anchor, below) - level)

        # A hinge is active for good only if a merge cannot bring the level back down to it.
        stretch = level - read(hinge, s.next_hinge)
        in_top = (s.first <= s.next_hinge) & (s.next_hinge <= s.last)
        lasting = ~has_below | (stretch * other >= pull)
        activate = in_top & lasting & (stretch * own > s.force)
        merge = ~activate & has_below & (pull * own > s.force * other)

        # The barriers keep XLA from deciding afresh for each field of the state.
        activate, merge = lax.optimization_barrier((activate, merge))

        # A pushed entry activates its hinge and joins the top block at once, if it is going to.
        push, row_end = ~(activate | merge), (s.row + 1) * n
        finished = s.last + 1 == row_end
        if ordered:
            finished |= (s.first == s.last) & (s.next_hinge <= s.last)
        new_row, new = push & finished, jnp.where(finished, row_end, s.last + 1)
        new_force, new_stretch = -read(load, new), read(anchor, new) - read(hinge, new)
        at_once = push & ~new_row & (s.next_hinge == new) & (new_stretch * spring > new_force)
        at_once &= (level - read(hinge, new)) * own >= s.force
        new_force += jnp.where(at_once, stiffness * new_stretch, 0)
        new_own, sag = spring + jnp.where(at_once, stiffness, 0), own * (level - read(anchor, new))
        apart = push & (new_row | ~((s.force - sag) * new_own > new_force * own))

        apart, at_once, new_row = lax.optimization_barrier((apart, at_once, new_row))
        added = jnp.where(push, new_force - sag, jnp.where(activate, stiffness * stretch, pull))
        force, lost = _two_sum(s.force, added)
        force, lost = _two_sum(force, lost + s.lost + jnp.where(merge, read(losts, below), 0))

        return _Sweep(
            row=s.row + new_row.astype(jnp.int32),
            first=jnp.where(apart, new, jnp.where(merge, read(firsts, below), s.first)),
            last=jnp.where(push, new, s.last),
            next_hinge=jnp.where(
                new_row, new, s.next_hinge + (activate | at_once).astype(jnp.int32)
            ),
            force=jnp.where(apart, new_force, force),
            lost=jnp.where(apart, 0, lost),
            firsts=firsts,
            forces=forces,
            losts=losts,
            weights=weights,
            next_hinges=write(s.next_hinges, s.row, s.next_hinge),
        )

    zero, floats = jnp.int32(0), jnp.zeros(end, dtype)
    tables = jnp.arange(end, dtype=jnp.int32), floats, floats, floats, jnp.zeros(n_rows, jnp.int32)
    s = _Sweep(zero, zero, zero, zero, -load[0], floats[0], *tables)
    s = lax.while_loop(lambda s: s.last < end, advance, s)

    def hand_down(block: tuple[Array, ...], entry: tuple[Array, ...]) -> tuple[Any, Any]:
        """From the end, each entry belongs to the block before it, or is the last of another."""
        _, last, pivot, drop = block = select(entry[1] < block[0], entry, block)
        return block, (last, (entry[2] - pivot) + drop)

    index = jnp.arange(end, dtype=jnp.int32)
    entries = s.firsts, index, anchor, s.forces / jnp.where(s.weights > 0, s.weights, 1)
    beyond = jnp.int32(end), zero, floats[0], floats[0]
    last, depth = lax.scan(hand_down, beyond, entries, reverse=True)[1]
    alone = (s.firsts == last) & (last == index)
    last, alone, depth = (a.reshape(n_rows, n) for a in (last, alone, depth))
    starts = n * jnp.arange(n_rows, dtype=jnp.int32)[:, None]
    return last - starts, alone, depth, s.next_hinges[:, None] - starts


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and exactly what rounding took from it."""
    total = a + b
    kept = total - a
    return total, (a - (total - kept)) + (b - kept)


@functools.cache
def _blocks(ordered: bool) -> Callable[..., tuple[Array, ...]]:
    on_cpu = functools.partial(_sweep, ordered=ordered)
    return rowwise(lambda *a: lax.platform_dependent(*a, cpu=on_cpu, default=bisection.blocks))
