"""Supports from relaxed top-k shrinkage, iterated with momentum while delta falls.

A large delta shrinks almost as a convex penalty does, and a small one is almost the hard cut.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import Carry, adjoint, matmul, namespace, squared, top
from jaxprox._jax.factorise import solve_positive
from jaxprox._jax.phases import phase, while_loop
from jaxprox.linalg.matrices import Dense
from jaxprox.linalg.padding import padded, rounded_up
from jaxprox.recovery.models import Squares
from jaxprox.recovery.supports import EMPTY
from jaxprox.shrinkage.trimmed import relaxed_trimmed_magnitudes

# Chosen on Gaussian matrices of 25 and 30 rows by 100, with Gaussian and with equal magnitudes.
_FIRST_DELTA, _LAST_DELTA = 100.0, 3.0
_FIRST_SHARE_OF_K = 0.15
_RIDGE = 0.01
_MOMENTUM = 0.95
_WIDEST_BIAS = 0.8
_POWER_STEPS = 20
_FEWEST_COLUMNS, _COARSE_UP_TO = 128, 1024


def estimates(model: Squares, sizes: Array, n_steps: int) -> Array:
    """By start, column of y and column of A. Each start has a size, and favours other columns."""
    xp, n, dtype, n_starts = model.xp, model.columns.n, model.y_rounding.dtype, len(sizes)
    y = xp.tile(model.y.T, (n_starts, 1))
    step = (_whitened_step if isinstance(model.columns.matrix, Dense) else _gradient_step)(model, y)
    shape = n_starts, rounded_up(n, _FEWEST_COLUMNS, n, _COARSE_UP_TO) if xp is np else n
    spread = xp.linspace(0, _WIDEST_BIAS, n_starts, dtype=dtype)[:, None]
    log_bias = padded(spread * model.columns.noise(0, n_starts), *shape)
    # A growing k with a fading bias suits wide matrices and magnitudes that differ. The other
    # starts suit equal magnitudes, and stay apart on a tall matrix, where faded ones all agree.
    grows = (xp.arange(n_starts) % 3 != 1) & (n_steps > 1)

    def advance(state: Carry) -> Carry:
        x, previous, count = state
        half = step((x + _MOMENTUM * (x - previous)).reshape(-1, n)).reshape(x.shape)
        half = xp.maximum(half, 0) if model.nonnegative else half
        time = count.astype(dtype) / max(n_steps - 1, 1)
        lengths = padded(_included_as(0, model, _lengths(half)), *shape)
        gains = _gains(lengths, log_bias, sizes - model.n_included, grows, time)
        return half * _included_as(1, model, gains[:, :n])[:, None].astype(half.dtype), x, count + 1

    zero = xp.zeros((n_starts, model.y.shape[1], n), model.y.dtype)
    return while_loop(lambda state: state[2] < n_steps, advance, (zero, zero, np.int32(0)))[0]


@phase()
def _gains(lengths: Array, log_bias: Array, sizes: Array, grows: Array, time: Array) -> Array:
    """The factor by which each coefficient shrinks, at a time from 0 to 1."""
    delta = _FIRST_DELTA * (_LAST_DELTA / _FIRST_DELTA) ** time
    share = jnp.where(grows, _FIRST_SHARE_OF_K + time * (1 - _FIRST_SHARE_OF_K), 1)
    counts = jnp.maximum(jnp.round(sizes.astype(time.dtype) * share), 1)
    lengths *= jnp.exp(jnp.where(grows, 1 - time, 1)[:, None] * log_bias)
    shrink = jax.vmap(relaxed_trimmed_magnitudes, (0, 0, None, None))
    shrunk = shrink(lengths, counts, jnp.full_like(time, np.inf), delta)
    return jnp.where(lengths > 0, shrunk / lengths, 0)


def supports(model: Squares, estimates: Array, sizes: Array) -> Array:
    """The columns with the largest coefficients."""
    order = top(_included_as(np.inf, model, _lengths(estimates)).astype(np.float32), model.n_slots)
    kept = model.xp.arange(model.n_slots, dtype=np.int32)[None] < sizes[:, None]
    return model.xp.where(kept, order, EMPTY)


def larger_score(model: Squares, estimates: Array) -> Array:
    """The best score of the estimates, each cut to another size that the slots cannot hold.

    They are not fitted again, so the true scores are higher still.
    """
    xp, columns, evidence, least = model.xp, model.columns, model.evidence, model.n_slots + 1
    growth = xp.maximum(xp.minimum(evidence.n_rows / 2, evidence.n_columns) / least, 1)
    sizes = xp.round(least * growth ** xp.linspace(0, 1, len(estimates), dtype=growth.dtype))
    lengths = _included_as(np.inf, model, _lengths(estimates))
    places = xp.maximum(columns.n - sizes.astype(np.int32), 0)
    cuts = xp.take_along_axis(xp.sort(lengths), places[:, None], 1)
    x = xp.where((lengths >= cuts)[:, None], estimates, 0)
    fitted = columns.times(x.reshape(-1, columns.n)).reshape(len(x), *model.y.T.shape)
    costs = squared(model.y.T[None] - fitted).sum((1, 2))
    if columns.ridge is not None:
        costs += matmul(squared(x).sum(1), columns.ridge)
    scores = evidence.score(xp.maximum(costs, model.least_floor), sizes)
    return xp.where(xp.isnan(scores), -np.inf, scores).max()


def _included_as(number: float, model: Squares, by_column: Array) -> Array:
    include = model.columns.include
    return by_column if include is None else model.xp.where(include[None], number, by_column)


def _lengths(x: Array) -> Array:
    return abs(x[:, 0]) if x.shape[1] == 1 else squared(x).sum(1) ** 0.5


def _whitened_step(model: Squares, y: Array) -> Callable[[Array], Array]:
    """A ridge inverse in place of step * A^H gives every measured direction about a full step."""
    xp, A, evidence = model.xp, model.columns.whole(), model.evidence
    (m, n), rank = A.shape, xp.minimum(evidence.n_rows, evidence.n_columns)
    ridge = _RIDGE * xp.maximum(evidence.n_columns, 1) / xp.maximum(rank, 1)
    gram = matmul(A, adjoint(A)) if m < n else matmul(adjoint(A), A)
    inverse = solve_positive(gram, xp.eye(len(gram), dtype=A.dtype), ridge).T
    if m < n:
        return lambda x: x + matmul(matmul(y - matmul(x, A.T), inverse), A.conj())
    target = matmul(y, A.conj())
    return lambda x: matmul(target + ridge.astype(x.dtype) * x, inverse)


def _gradient_step(model: Squares, y: Array) -> Callable[[Array], Array]:
    """For a sparse matrix, whose Gram matrix may be far larger than itself."""
    columns, xp = model.columns, namespace(y)

    def length(v: Array) -> Array:
        return squared(v).sum() ** 0.5

    def power_step(state: Carry) -> Carry:
        v = state[0] / xp.maximum(length(state[0]), 1e-20).astype(y.dtype)
        return columns.products(columns.times(v)).conj(), state[1] + 1

    start = columns.noise(0).astype(y.dtype), np.int32(0)
    curvature = length(while_loop(lambda state: state[1] < _POWER_STEPS, power_step, start)[0])
    step = 1 / xp.maximum(curvature, 1).astype(y.dtype)
    return lambda x: x + step * columns.products(y - columns.times(x)).conj()
