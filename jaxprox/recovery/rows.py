"""How many independent observations a table holds."""

import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.sparse import BCOO

from jaxprox import _arrays
from jaxprox._arrays import taken


def counted(weights: Array) -> Array:
    """Whole weights count a row that many times. Other weights are relative."""
    whole = (weights == jnp.round(weights)).all()
    return jnp.where(whole, weights.sum(), (weights > 0).sum().astype(weights.dtype))


def observations(A: Array | BCOO, y: Array, weights: Array, n_parameters: Array) -> Array:
    """Repeated rows count once if the parameters could fit the distinct rows exactly.

    Such a fit would otherwise pass for a signal with no noise, as it does in a bootstrap sample.
    """
    hashes = jnp.sort(jnp.where(weights > 0, (_row_hashes(A, 0) + _row_hashes(y, 1)) | 1, 0))
    distinct = (hashes != jnp.pad(hashes[:-1], (1, 0))).sum().astype(weights.dtype)
    return jnp.where(distinct <= n_parameters, distinct, counted(weights))


def _row_hashes(A: Array | BCOO, seed: int) -> Array:
    factors = _bits(_arrays.noise(jnp.zeros(A.shape[1], jnp.float32), seed)) | 1
    if not isinstance(A, BCOO):
        return (_bits(A) * factors[None]).sum(1, dtype=jnp.uint32) << 1
    terms = _bits(A.data) * taken(factors, A.indices[:, 1])
    return jnp.zeros(A.shape[0], jnp.uint32).at[A.indices[:, 0]].add(terms, mode="drop") << 1


def _bits(a: Array) -> Array:
    """Mixed, since the low bits of a round number are all zero."""
    if jnp.iscomplexobj(a):
        return _bits(a.real) + 3 * _bits(a.imag)
    if a.dtype.itemsize == 8:
        return _bits(lax.bitcast_convert_type(a, jnp.float32)).sum(-1, dtype=jnp.uint32)
    bits = lax.bitcast_convert_type(a, jnp.uint32)
    return bits ^ (bits >> 17)
