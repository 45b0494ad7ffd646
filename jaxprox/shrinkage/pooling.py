"""Pool adjacent violators, for the isotonic problem behind eROWL, ROWL's envelope and SLOPE.

Over nonincreasing levels u, each row minimises the sum of

    alpha * (u_i - z_i)^2 / 2  +  beta * (u_i - w_i)+^2 / 2  -  c_i * u_i

which is the formula under "eROWL: pooling" in `docs/mathematics.md`. The weights w do not fall, so
the active ones (u_i > w_i) form a prefix, which only grows as entries are added. Each entry is
therefore pushed, merged and activated at most once: O(n) in all.

A block keeps the gradient of its terms at u = z_last, its last z, and their curvature. Unlike sums
of z, these let tied entries pool correctly however small beta is. Compensated addition keeps long
blocks accurate.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.indexing import gather, read, scatter_add, write
from jaxprox._jax.rowwise import rowwise
from jaxprox.shrinkage import bisection


class Pooled(NamedTuple):
    shift: Array
    """z - u."""
    alone: Array
    """Whether the entry is a block by itself."""
    active: Array
    """Whether u > w."""


def pool(z: Array, c: Array, w: Array, alpha: Array, beta: Array, ordered: bool = False) -> Pooled:
    """Solves the problem above along the last axis. `alpha` and `beta` have one entry per row.

    `ordered` promises that c is zero and that z does not rise. A row is then
    finished at its first entry that is alone and not active.
    """
    z, c, w = jnp.broadcast_arrays(z, c, w)
    alpha, beta = (jnp.broadcast_to(a, (*z.shape[:-1], 1)) for a in (alpha, beta))
    last, alone, shift, n_active = _blocks(ordered)(z, c, w, alpha, beta)
    active = lax.broadcasted_iota(jnp.int32, z.shape, z.ndim - 1) < n_active

    # Given the blocks, the solution is an explicit function, and that supplies the derivatives.
    z_last = gather(lax.stop_gradient(z), last)
    excess = jnp.where(active, z_last - w, 0)
    gradient = scatter_add(alpha * (z_last - z) + beta * excess - c, last)
    curvature = scatter_add(alpha + jnp.where(active, beta, 0), last)
    formula = z - z_last + gather(gradient / jnp.where(curvature > 0, curvature, 1), last)
    return Pooled(with_derivative_of(shift, formula), alone, active)


class _Sweep(NamedTuple):
    """The top block [first, last], and every finished block under the index of its last entry."""

    row: Array
    first: Array
    last: Array
    next_weight: Array
    gradient: Array
    compensation: Array
    """What rounding has taken from `gradient`."""
    firsts: Array
    gradients: Array
    compensations: Array
    curvatures: Array
    next_weights: Array


def _sweep(*rows: Array, ordered: bool = False) -> tuple[Array, ...]:
    """Runs through all rows in one loop over scalars, which XLA compiles to native code."""
    n_rows, n = rows[0].shape
    z, c, w, alphas, betas = (a.ravel() for a in rows)
    end, dtype = n_rows * n, z.dtype

    def advance(s: _Sweep) -> _Sweep:
        """Activates one weight, or merges two blocks, or pushes one entry, in that priority."""
        alpha, beta = read(alphas, s.row), read(betas, s.row)
        size = s.last - s.first + 1
        n_active = jnp.maximum(s.next_weight - s.first, 0)
        curvature = alpha * size.astype(dtype) + beta * n_active.astype(dtype)
        # Writing before reading lets XLA update in place.
        firsts = write(s.firsts, s.last, s.first)
        curvatures = write(s.curvatures, s.last, curvature)
        gradients = write(s.gradients, s.last, s.gradient)
        compensations = write(s.compensations, s.last, s.compensation)
        z_last = read(z, s.last)

        below, has_below = jnp.maximum(s.first - 1, 0), s.first > s.row * n
        curvature_below = read(curvatures, below)
        gradient_below = read(gradients, below) - curvature_below * (read(z, below) - z_last)

        # A weight is active for good only if a merge cannot bring the level back down to it.
        excess = z_last - read(w, s.next_weight)
        in_top = (s.first <= s.next_weight) & (s.next_weight <= s.last)
        lasting = ~has_below | (excess * curvature_below >= gradient_below)
        activate = in_top & lasting & (excess * curvature > s.gradient)
        merge = ~activate & has_below & (gradient_below * curvature > s.gradient * curvature_below)

        # The barriers keep XLA from deciding afresh for each field of the state.
        activate, merge = lax.optimization_barrier((activate, merge))

        # A pushed entry activates its weight and joins the top block at once, if it is going to.
        push, row_end = ~(activate | merge), (s.row + 1) * n
        finished = s.last + 1 == row_end
        if ordered:
            finished |= (s.first == s.last) & (s.next_weight <= s.last)
        new_row, new = push & finished, jnp.where(finished, row_end, s.last + 1)
        new_gradient, new_excess = -read(c, new), read(z, new) - read(w, new)
        at_once = push & ~new_row & (s.next_weight == new) & (new_excess * alpha > new_gradient)
        at_once &= (z_last - read(w, new)) * curvature >= s.gradient
        new_gradient += jnp.where(at_once, beta * new_excess, 0)
        new_curvature = alpha + jnp.where(at_once, beta, 0)
        fall = curvature * (z_last - read(z, new))  # Of the top block's gradient, to the new z.
        violates = (s.gradient - fall) * new_curvature > new_gradient * curvature
        separate = push & (new_row | ~violates)

        separate, at_once, new_row = lax.optimization_barrier((separate, at_once, new_row))
        added = jnp.where(
            push, new_gradient - fall, jnp.where(activate, beta * excess, gradient_below)
        )
        gradient, compensation = _two_sum(s.gradient, added)
        inherited = jnp.where(merge, read(compensations, below), 0)
        gradient, compensation = _two_sum(gradient, compensation + s.compensation + inherited)

        return _Sweep(
            row=s.row + new_row.astype(jnp.int32),
            first=jnp.where(separate, new, jnp.where(merge, read(firsts, below), s.first)),
            last=jnp.where(push, new, s.last),
            next_weight=jnp.where(
                new_row, new, s.next_weight + (activate | at_once).astype(jnp.int32)
            ),
            gradient=jnp.where(separate, new_gradient, gradient),
            compensation=jnp.where(separate, 0, compensation),
            firsts=firsts,
            gradients=gradients,
            compensations=compensations,
            curvatures=curvatures,
            next_weights=write(s.next_weights, s.row, s.next_weight),
        )

    zero, floats = jnp.int32(0), jnp.zeros(end, dtype)
    tables = jnp.arange(end, dtype=jnp.int32), floats, floats, floats, jnp.zeros(n_rows, jnp.int32)
    s = _Sweep(zero, zero, zero, zero, -c[0], floats[0], *tables)
    s = lax.while_loop(lambda s: s.last < end, advance, s)

    def hand_down(block: tuple[Array, ...], entry: tuple[Array, ...]) -> tuple[Any, Any]:
        """From the end, each entry belongs to the block before it, or is the last of another."""
        _, last, z_last, last_shift = block = optax.tree.where(entry[1] < block[0], entry, block)
        return block, (last, (entry[2] - z_last) + last_shift)

    index = jnp.arange(end, dtype=jnp.int32)
    entries = s.firsts, index, z, s.gradients / jnp.where(s.curvatures > 0, s.curvatures, 1)
    beyond = jnp.int32(end), zero, floats[0], floats[0]
    last, shift = lax.scan(hand_down, beyond, entries, reverse=True)[1]
    alone = (s.firsts == last) & (last == index)
    last, alone, shift = (a.reshape(n_rows, n) for a in (last, alone, shift))
    starts = n * jnp.arange(n_rows, dtype=jnp.int32)[:, None]
    return last - starts, alone, shift, s.next_weights[:, None] - starts


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b, and exactly what rounding took from it."""
    total = a + b
    kept = total - a
    return total, (a - (total - kept)) + (b - kept)


@functools.cache
def _blocks(ordered: bool) -> Callable[..., tuple[Array, ...]]:
    on_cpu = functools.partial(_sweep, ordered=ordered)
    return rowwise(lambda *a: lax.platform_dependent(*a, cpu=on_cpu, default=bisection.blocks))
