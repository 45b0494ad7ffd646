"""Matching pursuit for many signals on one dictionary, in a native kernel on its Gram matrix.

Each step takes the column with the largest product with the residual, makes its row of the Gram
matrix orthogonal to those before, and updates the products with it (Rubinstein et al., 2008). The
Gram matrix is in float64, which makes up for its squared condition number if the data are float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._arrays import TRUE, float64, int32, matmul
from jaxprox._jax import loops
from jaxprox._jax.double import in_double
from jaxprox._jax.loops import CHUNK, add_row, at, largest, on_every_core, put, repeat, set_row
from jaxprox._jax.queues import Lanes
from jaxprox.linalg import gathered
from jaxprox.linalg.matrices import Dense
from jaxprox.linalg.means import shares_of
from jaxprox.recovery.columns import rounding_error, standardised
from jaxprox.recovery.evidence import margin
from jaxprox.solvers.solution import Solution, Status, blank_if_bad

_MOST_COLUMNS, _COLUMNS_FOR_EACH = 2048, 8
_BLOCK_ENTRIES = 2**21


def offer(n_slots: int, lanes: Lanes) -> Callable[[], Solution] | None:
    """A lane holds a loss, a start, the size and None."""
    loss, flags = lanes.tree[0], lanes.mapped[0]
    plain = loss._is_quadratic and not {"weights", "ridge"} & set(vars(loss))
    if (
        not plain
        or any(jax.tree.leaves(flags._with(y=False)))
        or not flags.y
        or hasattr(loss.A, "nse")
    ):
        return None
    pays = loss.A.shape[1] <= min(_MOST_COLUMNS, _COLUMNS_FOR_EACH * lanes.size)
    if not (pays and loops.ARE_NATIVE and loss.y.ndim == 2 and loss.A.dtype == np.float32):
        return None

    def solve() -> Solution:
        sizes = lanes.side_by_side(lambda lane: lane[2])
        columns, units = standardised(
            Dense(loss.A), jnp.ones(len(loss.A), np.float32), True, loss.intercept, None
        )
        rounding = jnp.where(columns.squares > 0, columns.rounding, jnp.inf)
        pursued = functools.partial(_pursued, n_slots, loss.intercept)
        return in_double(pursued, loss.A, rounding, units.finite, loss.y, sizes)

    return solve


def _pursued(
    n_slots: int, intercept: bool, A: Array, rounding: Array, finite: Array, Y: Array, sizes: Array
) -> Solution:
    """`rounding` is that of each column at unit length, and inf for one that is empty."""
    (m, n), ones = A.shape, jnp.ones(len(A), A.dtype)
    shares = shares_of(ones.astype(float)) if intercept else None
    rows, means = gathered.centred(A.T, shares)
    scales = jnp.where(rounding < jnp.inf, (rows * rows).sum(1) ** -0.5, 0)
    rows = jnp.pad(rows * scales[:, None], [(0, -n % CHUNK), (0, 0)])
    floors = jnp.pad(rounding.astype(float) ** 2, (0, -n % CHUNK), constant_values=jnp.inf)
    kernel = functools.partial(_in_turn, n_slots, matmul(rows, rows.T), floors, scales, margin(A))

    def block(lanes: Lanes) -> Solution:
        y, sizes = lanes.tree
        targets, levels = gathered.centred(y, shares)
        costs = (targets * targets).sum(1)
        raw = ((costs + m * levels**2) / costs) ** 0.5
        least = jnp.where(
            costs > 0, costs * rounding_error(ones, raw.astype(A.dtype)).astype(float) ** 2, 0
        )
        each = matmul(targets, rows.T), costs, least, sizes
        x, left, steps = on_every_core(lambda a: kernel(*a), each)
        bad = ~(finite & jnp.isfinite(costs + left))
        status = jnp.where(bad, int32(Status.NONFINITE_INPUT), int32(Status.CONVERGED))
        residual = jnp.where(costs > 0, left.clip(0) / costs, 0) ** 0.5
        level = (levels - matmul(x.astype(float), means)).astype(A.dtype) if intercept else None
        x, residual, level = jax.vmap(blank_if_bad)(status, (x, residual.astype(A.dtype), level))
        return Solution(x, status, steps, residual, intercept=level)

    return Lanes((Y, sizes), (True, True), len(Y)).in_blocks(block, max(_BLOCK_ENTRIES // n, 256))


def _in_turn(
    n_slots: int,
    gram: Array,
    floors: Array,
    scales: Array,
    least_gain: float,
    products: Array,
    costs: Array,
    least: Array,
    sizes: Array,
) -> tuple[Array, Array, Array]:
    """For each signal: x, its squared residual, or NaN if x is out of range, and its size."""
    n, info = int32(len(gram)), np.finfo(np.float32)

    def one(signal: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        xs, lefts, counts, work = state

        def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, left, _, (c, q, basis, support, weights) = state
            _, j = largest(jnp.abs, c)
            q = set_row(n, q, 1.0, at(gram, j))
            q = repeat(count, lambda i, q: add_row(n, q, -at(basis, i, j), basis, i), q)
            pivot, product = at(q, j), at(c, j)
            scale = lax.rsqrt(pivot)
            gains = (pivot > at(floors, j)) & ((product * scale) ** 2 > 2 * least_gain * left)
            weight = jnp.where(gains, product * scale, 0)
            c, basis = add_row(n, c, -weight * scale, q), set_row(n, basis, scale, q, count)
            work = c, q, basis, put(support, j, count), put(weights, weight, count)
            return count + gains.astype(jnp.int32), left - weight * weight, gains, work

        def goes_on(state: tuple[Any, ...]) -> Array:
            return state[2] & (state[0] < at(sizes, signal)) & (state[1] > at(least, signal))

        work = set_row(n, work[0], 1.0, at(products, signal)), *work[1:]
        start = int32(0), at(costs, signal), TRUE, work
        count, left, _, work = lax.while_loop(goes_on, add, start)
        _, _, basis, support, weights = work

        def substitute(done: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            (x, xs, peak), i = state, count - 1 - done
            j = at(support, i)
            rest = repeat(
                count,
                lambda k, t: t - at(basis, i, at(support, k)) * at(x, k),
                at(weights, i),
                i + 1,
            )
            value = rest / at(basis, i, j)
            raw = value * at(scales, j)
            return put(x, value, i), put(xs, raw, signal, j), jnp.maximum(peak, abs(raw))

        _, xs, peak = repeat(count, substitute, (jnp.zeros(n_slots), xs, float64(0)))
        fits = (count == 0) | ((peak >= float(info.tiny)) & (peak <= float(info.max)))
        return (
            xs,
            put(lefts, jnp.where(fits, left, jnp.nan), signal),
            put(counts, count, signal),
            work,
        )

    count, vector = len(costs), jnp.zeros(len(gram))
    work = (
        vector,
        vector,
        jnp.zeros((n_slots, len(gram))),
        jnp.zeros(n_slots, jnp.int32),
        jnp.zeros(n_slots),
    )
    start = (
        jnp.zeros((count, len(scales)), np.float32),
        jnp.zeros(count),
        jnp.zeros(count, jnp.int32),
        work,
    )
    return repeat(int32(count), one, start)[:3]
