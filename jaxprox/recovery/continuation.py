"""Supports from relaxed top-k shrinkage, iterated while delta falls."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._arrays import adjoint, matmul, squared
from jaxprox._jax.factorise import solve_positive
from jaxprox.linalg import matrices
from jaxprox.recovery.models import Squares
from jaxprox.shrinkage.trimmed import largest, relaxed_trimmed_magnitudes

# Chosen on Gaussian matrices of 25 and 30 rows by 100, with Gaussian and with equal magnitudes.
_FIRST_DELTA, _LAST_DELTA = 100.0, 3.0
_FIRST_SHARE_OF_K = 0.15
_RIDGE = 0.01
_MOMENTUM = 0.95
_WIDEST_BIAS = 0.8
_POWER_STEPS = 20


def estimates(model: Squares, sizes: Array, n_steps: int) -> Array:
    """The transpose of an x for each entry of `sizes`. Each start favours other columns."""
    n, dtype, n_starts = model.columns.n, model.y_rounding.dtype, len(sizes)
    step = (
        _whitened_step(model)
        if isinstance(model.columns.matrix, matrices.Dense)
        else _gradient_step(model)
    )

    def from_start(k: Array, log_bias: Array, grows: Array) -> Array:
        def advance(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], None]:
            x, previous = state
            half = step(x + _MOMENTUM * (x - previous))
            half = jnp.maximum(half, 0) if model.nonnegative else half
            delta = _FIRST_DELTA * (_LAST_DELTA / _FIRST_DELTA) ** time
            share = jnp.where(grows, _FIRST_SHARE_OF_K + time * (1 - _FIRST_SHARE_OF_K), 1)
            count = jnp.maximum(jnp.round(k.astype(dtype) * share), 1)
            lengths = _lengths(half) * jnp.exp(jnp.where(grows, 1 - time, 1) * log_bias)
            shrunk = relaxed_trimmed_magnitudes(lengths, count, jnp.full((), jnp.inf, dtype), delta)
            gains = jnp.where(lengths > 0, shrunk / lengths, 0)
            return (half * gains[None].astype(half.dtype), x), None

        zero = jnp.zeros((model.y.shape[1], n), model.y.dtype)
        return lax.scan(advance, (zero, zero), jnp.linspace(0, 1, n_steps, dtype=dtype))[0][0]

    noise = _arrays.noise(jnp.zeros((n_starts, n), dtype), 0)
    spread = jnp.linspace(0, _WIDEST_BIAS, n_starts, dtype=dtype)[:, None]
    # A growing k with a fading bias suits wide matrices and magnitudes that differ. The other
    # starts suit equal magnitudes, and stay apart on a tall matrix, where faded ones all agree.
    grows = (jnp.arange(n_starts) % 3 != 1) & (n_steps > 1)
    return jax.vmap(from_start)(sizes, spread * noise, grows)


def supports(estimates: Array, sizes: Array, n_slots: int) -> Array:
    """The columns with the largest coefficients."""
    order = lax.top_k(jax.vmap(_lengths)(estimates).astype(jnp.float32), n_slots)[1]
    return jnp.where(
        jnp.arange(n_slots, dtype=jnp.int32)[None] < sizes[:, None], order, estimates.shape[-1]
    )


def larger_score(model: Squares, estimates: Array, n_slots: int) -> Array:
    """The best score of the estimates, each cut to another size above `n_slots`.

    They are not fitted again, so the true scores are higher still.
    """
    columns, evidence = model.columns, model.evidence
    growth = jnp.maximum(jnp.minimum(evidence.n_rows / 2, evidence.n_columns) / (n_slots + 1), 1)
    sizes = jnp.round(
        (n_slots + 1) * growth ** jnp.linspace(0, 1, len(estimates), dtype=growth.dtype)
    )

    def score(x: Array, size: Array) -> Array:
        x = jnp.where(largest(_lengths(x), size)[None], x, 0)
        cost = squared(columns.centred(model.y - columns.matrix.times(x.T))).sum()
        cost += (columns.ridge * squared(x).sum(0)).sum()
        return evidence.score(jnp.maximum(cost, model.y_rounding**2), size)

    scores = jax.vmap(score)(estimates, sizes)
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores).max()


def _lengths(x: Array) -> Array:
    return jnp.abs(x[0]) if len(x) == 1 else jnp.sqrt(squared(x).sum(0))


def _whitened_step(model: Squares) -> Callable[[Array], Array]:
    """A ridge inverse in place of step * A^H gives every measured direction about a full step."""
    assert isinstance(model.columns.matrix, matrices.Dense)
    A, y = model.columns.matrix.A, model.y.T
    (m, n), rank = A.shape, jnp.minimum(model.evidence.n_rows, model.evidence.n_columns)
    ridge = _RIDGE * jnp.maximum(model.evidence.n_columns, 1) / jnp.maximum(rank, 1)
    gram = matmul(A, adjoint(A)) if m < n else matmul(adjoint(A), A)
    inverse = solve_positive(gram, jnp.eye(len(gram), dtype=A.dtype), ridge).T
    if m < n:
        return lambda x: x + matmul(matmul(y - matmul(x, A.T), inverse), jnp.conj(A))
    target = matmul(y, jnp.conj(A))
    return lambda x: matmul(target + ridge.astype(x.dtype) * x, inverse)


def _gradient_step(model: Squares) -> Callable[[Array], Array]:
    """For a sparse matrix, whose Gram matrix may be far larger than itself."""
    columns = model.columns

    def ascent(x: Array, y: Array) -> Array:
        return jnp.conj(columns.products(columns.centred(y - columns.matrix.times(x.T)).T))

    def power(_: Array, v: Array) -> Array:
        return ascent(
            v / jnp.maximum(jnp.linalg.norm(v), 1e-20).astype(v.dtype), 0 * model.y[:, :1]
        )

    probe = _arrays.noise(columns.squares, 0)[None].astype(model.y.dtype)
    curvature = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power, probe))
    return lambda x: x + ascent(x, model.y) / jnp.maximum(curvature, 1).astype(x.dtype)
