"""Pool adjacent violators, for the isotonic problem behind eROWL, ROWL's envelope and SLOPE.

Over nonincreasing levels u, each row minimises the sum of

    spring * (u_i - anchor_i)^2 / 2  +  stiffness * (u_i - hinge_i)+^2 / 2  -  load_i * u_i

The hinges are nondecreasing, so the active ones (u_i > hinge_i) form a prefix, which only grows as
entries are added. Each entry is therefore pushed, merged and activated at most once: O(n) in all.

A block keeps the net force on it when it sits at its last anchor, not its sums. Tied entries then
pool correctly however small the stiffness, and compensated addition keeps long blocks accurate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._autodiff import with_derivative_of
from jaxprox.shrinkage import bisection
from jaxprox.shrinkage.rowwise import gather, read, rowwise, scatter_add, write


class Pooled(NamedTuple):
    depth: Array
    """anchor - u."""
    alone: Array
    """Whether the entry is a block by itself."""
    active: Array
    """Whether u is above the entry's hinge."""


def pool(anchor: Array, load: Array, hinge: Array, spring: Array, stiffness: Array) -> Pooled:
    """Solves the problem above along the last axis. The coefficients have one entry per row."""
    anchor, load, hinge = jnp.broadcast_arrays(anchor, load, hinge)
    spring, stiffness = (jnp.broadcast_to(c, (*anchor.shape[:-1], 1)) for c in (spring, stiffness))
    last, alone, depth, n_active = _blocks(anchor, load, hinge, spring, stiffness)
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


def _sweep(*rows: Array) -> tuple[Array, ...]:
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
        # Writing before reading lets XLA update in place. The arrays have a spare last slot.
        firsts, weights = write(s.firsts, s.last, s.first), write(s.weights, s.last, own)
        forces, losts = write(s.forces, s.last, s.force), write(s.losts, s.last, s.lost)
        level, running = read(anchor, s.last), s.last < end

        below, has_below = jnp.maximum(s.first - 1, 0), s.first > s.row * n
        other = read(weights, below)
        pull = read(forces, below) - other * (read(anchor, below) - level)

        # A hinge is active for good only if a merge cannot bring the level back down to it.
        stretch = level - read(hinge, s.next_hinge)
        in_top = (s.first <= s.next_hinge) & (s.next_hinge <= s.last)
        lasting = ~has_below | (stretch * other >= pull)
        activate = running & in_top & lasting & (stretch * own > s.force)
        merge = running & ~activate & has_below & (pull * own > s.force * other)

        # A pushed entry activates its hinge and joins the top block at once, if it is going to.
        push, new = ~(activate | merge), jnp.minimum(s.last + 1, end)
        new_row = push & (new == (s.row + 1) * n)
        new_force, new_stretch = -read(load, new), read(anchor, new) - read(hinge, new)
        at_once = push & ~new_row & (s.next_hinge == new) & (new_stretch * spring > new_force)
        at_once &= (level - read(hinge, new)) * own >= s.force
        new_force += jnp.where(at_once, stiffness * new_stretch, 0)
        new_own, sag = spring + jnp.where(at_once, stiffness, 0), own * (level - read(anchor, new))
        apart = push & (new_row | ~((s.force - sag) * new_own > new_force * own))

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

    zero, floats = jnp.int32(0), jnp.zeros(end + 1, dtype)
    tables = jnp.zeros(end + 1, jnp.int32), floats, floats, floats, jnp.zeros(n_rows + 1, jnp.int32)
    s = _Sweep(zero, zero, zero, zero, -load[0], floats[0], *tables)
    s = lax.while_loop(lambda s: s.last < end, advance, s)

    def owner(last: Array, i: Array) -> tuple[Array, Array]:
        last = jnp.where(i < read(s.firsts, last), i, last)
        return last, last

    last = lax.scan(owner, jnp.int32(end - 1), jnp.arange(end, dtype=jnp.int32), reverse=True)[1]
    weight = gather(s.weights, last)
    depth = (
        anchor - gather(anchor, last) + gather(s.forces, last) / jnp.where(weight > 0, weight, 1)
    )
    last, alone, depth = (
        a.reshape(n_rows, n) for a in (last, gather(s.firsts, last) == last, depth)
    )
    starts = n * jnp.arange(n_rows, dtype=jnp.int32)[:, None]
    return last - starts, alone, depth, s.next_hinges[:-1, None] - starts


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and exactly what rounding took from it."""
    total = a + b
    kept = total - a
    return total, (a - (total - kept)) + (b - kept)


@rowwise
def _blocks(*rows: Array) -> tuple[Array, ...]:
    return lax.platform_dependent(*rows, cpu=_sweep, default=bisection.blocks)
