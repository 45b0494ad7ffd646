"""Least squares on a subset of columns, and a local search over subsets by single swaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.factorise import in_turn
from jaxprox._linalg import adjoint, adjoint_product, matmul, squared


class Subset(NamedTuple):
    columns: Array
    cost: Array
    """The squared residual."""
    settled: Array
    """Whether no single swap lowers the cost."""
    swaps: Array


class _Fit(NamedTuple):
    cost: Array
    after_swap: Array
    """The cost with the i-th chosen column replaced by column j, for each i and j."""


def diversify(supports: Array, n: int) -> Array:
    """Replaces each row that repeats an earlier subset, and so would be wasted, by a random one."""
    ordered = jnp.sort(supports)
    repeats = jnp.tril((ordered[:, None] == ordered[None]).all(-1), -1).any(-1, keepdims=True)
    draws = jax.random.uniform(jax.random.key(1), (len(supports), n), jnp.float32)
    return jnp.where(repeats, lax.top_k(draws, supports.shape[1])[1], supports)


def polish(A: Array, y: Array, columns: Array, max_swaps: int) -> Subset:
    """Makes the best single swap until none helps. A and y must be scaled to unit norms."""
    margin = 1 - 16 * float(jnp.finfo(A.dtype).eps)

    def advance(state: tuple[Subset, Array]) -> tuple[Subset, Array]:
        best, candidate = state
        fit = _fit(A, y, candidate)
        # A predicted gain counts only once the new fit bears it out, so the search cannot cycle.
        better = fit.cost < margin * best.cost
        i, j = jnp.unravel_index(jnp.argmin(fit.after_swap), fit.after_swap.shape)
        best = Subset(
            columns=jnp.where(better, candidate, best.columns),
            cost=jnp.where(better, fit.cost, best.cost),
            settled=~(better & (fit.after_swap[i, j] < margin * fit.cost)),
            swaps=best.swaps + 1,
        )
        return best, candidate.at[i].set(j.astype(candidate.dtype))

    def searching(state: tuple[Subset, Array]) -> Array:
        return ~state[0].settled & (state[0].swaps < max_swaps)

    unpriced = jnp.full((), jnp.inf, jnp.finfo(A.dtype).dtype)
    start = Subset(columns, unpriced, jnp.bool(False), jnp.int32(-1))
    return lax.while_loop(searching, advance, (start, columns))[0]


def _fit(A: Array, y: Array, columns: Array) -> _Fit:
    """One QR factorisation prices all k * (N - k) swaps. A tiny ridge covers dependent columns."""
    (m, n), k = A.shape, columns.size
    ridge = float(jnp.finfo(A.dtype).eps)
    stacked = jnp.concatenate([A[:, columns], ridge**0.5 * jnp.eye(k, dtype=A.dtype)])
    q = in_turn(jnp.linalg.qr, stacked)[0]
    q, inverse = q[:m], q[m:] / ridge**0.5  # The lower block of Q is sqrt(ridge) * R^-1.

    both = jnp.concatenate([A, y[:, None]], 1)
    inside = matmul(adjoint(q), both)
    outside, coefficients = both - matmul(q, inside), matmul(inverse, inside)
    norms = squared(outside).sum(0) + ridge * squared(coefficients).sum(0)
    cost, beta, w = norms[n], coefficients[:, n:], coefficients[:, :n]
    correlation = adjoint_product(A, outside[:, n])[None]

    looseness = squared(inverse).sum(1, keepdims=True)
    freed = beta / looseness.astype(beta.dtype)
    gain = squared(correlation + jnp.conj(w) * freed) / (
        norms[None, :n] + ridge + squared(w) / looseness
    )
    after = cost + squared(beta) / looseness - gain
    return _Fit(cost, after.at[:, columns].set(jnp.inf))
