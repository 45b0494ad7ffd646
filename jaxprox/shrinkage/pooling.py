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

from jaxprox._jax import platforms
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
    action: Array
    """What to do next, as a sum of the flags below.

    At a tie, a comparison depends on rounding. XLA may copy it into the kernel of each field, and
    round each copy differently. So it is made once, and carried by the loop.
    """
    firsts: Array
    gradients: Array
    compensations: Array
    curvatures: Array
    next_weights: Array


_ACTIVATE, _MERGE, _ACTIVATE_NEW, _JOIN = 1, 2, 4, 8
"""With neither of the first two, an entry is pushed. The last two say what becomes of it."""


def _sweep(*rows: Array, ordered: bool = False) -> tuple[Array, ...]:
    """Runs through all rows in one loop over scalars, which XLA compiles to native code."""
    n_rows, n = rows[0].shape
    z, c, w, alphas, betas = (a.ravel() for a in rows)
    end, dtype = n_rows * n, z.dtype

    def top_curvature(s: _Sweep) -> Array:
        size, n_active = s.last - s.first + 1, jnp.maximum(s.next_weight - s.first, 0)
        return read(alphas, s.row) * size.astype(dtype) + read(betas, s.row) * n_active.astype(
            dtype
        )

    def block_below(s: _Sweep) -> tuple[Array, Array, Array]:
        """Its last index, its curvature, and its gradient at the top block's last z."""
        below = jnp.maximum(s.first - 1, 0)
        curvature, distance = read(s.curvatures, below), read(z, below) - read(z, s.last)
        return below, curvature, read(s.gradients, below) - curvature * distance

    def next_entry(s: _Sweep) -> tuple[Array, Array]:
        """Its index, and whether it starts a row."""
        row_end = (s.row + 1) * n
        finished = s.last + 1 == row_end
        if ordered:
            finished |= (s.first == s.last) & (s.next_weight <= s.last)
        return jnp.where(finished, row_end, s.last + 1), finished

    def decide(s: _Sweep) -> _Sweep:
        """Activating a weight comes before merging two blocks, and that before pushing an entry."""
        alpha, beta, curvature = read(alphas, s.row), read(betas, s.row), top_curvature(s)
        z_last, has_below = read(z, s.last), s.first > s.row * n
        _, curvature_below, gradient_below = block_below(s)

        # A weight is active for good only if a merge cannot bring the level back down to it.
        excess = z_last - read(w, s.next_weight)
        in_top = (s.first <= s.next_weight) & (s.next_weight <= s.last)
        lasting = ~has_below | (excess * curvature_below >= gradient_below)
        activate = in_top & lasting & (excess * curvature > s.gradient)
        merge = has_below & (gradient_below * curvature > s.gradient * curvature_below)

        # A pushed entry activates its weight and joins the top block at once, if it is going to.
        new = s.last + 1
        new_gradient, new_excess = -read(c, new), read(z, new) - read(w, new)
        at_once = (s.next_weight == new) & (new_excess * alpha > new_gradient)
        at_once &= (z_last - read(w, new)) * curvature >= s.gradient
        new_gradient += jnp.where(at_once, beta * new_excess, 0)
        new_curvature = alpha + jnp.where(at_once, beta, 0)
        gradient_at_new = s.gradient - curvature * (z_last - read(z, new))
        joins = gradient_at_new * new_curvature > new_gradient * curvature

        pushed = _ACTIVATE_NEW * at_once.astype(jnp.int32) + _JOIN * joins.astype(jnp.int32)
        return s._replace(action=jnp.where(activate, _ACTIVATE, jnp.where(merge, _MERGE, pushed)))

    def act(s: _Sweep) -> _Sweep:
        beta, curvature, z_last = read(betas, s.row), top_curvature(s), read(z, s.last)
        # Writing before reading lets XLA update in place.
        s = s._replace(
            firsts=write(s.firsts, s.last, s.first),
            gradients=write(s.gradients, s.last, s.gradient),
            compensations=write(s.compensations, s.last, s.compensation),
            curvatures=write(s.curvatures, s.last, curvature),
            next_weights=write(s.next_weights, s.row, s.next_weight),
        )
        (below, _, gradient_below), (new, finished) = block_below(s), next_entry(s)
        activate, merge = s.action == _ACTIVATE, s.action == _MERGE
        push = ~(activate | merge)
        new_row = push & finished
        at_once = (s.action & _ACTIVATE_NEW != 0) & ~finished
        separate = push & (finished | (s.action & _JOIN == 0))

        new_gradient = jnp.where(at_once, beta * (read(z, new) - read(w, new)), 0) - read(c, new)
        if_pushed = new_gradient - curvature * (z_last - read(z, new))
        if_activated = beta * (z_last - read(w, s.next_weight))
        added = jnp.where(push, if_pushed, jnp.where(activate, if_activated, gradient_below))
        gradient, compensation = _two_sum(s.gradient, added)
        inherited = jnp.where(merge, read(s.compensations, below), 0)
        gradient, compensation = _two_sum(gradient, compensation + s.compensation + inherited)
        activated = (activate | at_once).astype(jnp.int32)
        return s._replace(
            row=s.row + new_row.astype(jnp.int32),
            first=jnp.where(separate, new, jnp.where(merge, read(s.firsts, below), s.first)),
            last=jnp.where(push, new, s.last),
            next_weight=jnp.where(new_row, new, s.next_weight + activated),
            gradient=jnp.where(separate, new_gradient, gradient),
            compensation=jnp.where(separate, 0, compensation),
        )

    zero, floats = jnp.int32(0), jnp.zeros(end, dtype)
    tables = jnp.arange(end, dtype=jnp.int32), floats, floats, floats, jnp.zeros(n_rows, jnp.int32)
    s = decide(_Sweep(zero, zero, zero, zero, -c[0], floats[0], zero, *tables))
    s = lax.while_loop(lambda s: s.last < end, lambda s: decide(act(s)), s)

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
    return rowwise(lambda *a: platforms.either(*a, cpu=on_cpu, default=bisection.blocks))
