"""QR factorisations. On the host they are NumPy's, which computes in double precision."""

from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from jaxprox._arrays import (
    adjoint,
    hosted,
    matmul,
    namespace,
    squared,
    weighted,
)
from jaxprox._jax.factorise import in_turn
from jaxprox._jax.meshes import may_be_sharded
from jaxprox.linalg.spectra import square_factor

_CACHED_ENTRIES = 2**18
_MOST_CONDITION = 1e3


def orthonormalised(A: Array) -> tuple[Array, Array]:
    """Q and the inverse of R. A column that depends on earlier ones makes that inverse huge."""
    xp = namespace(A)
    if xp is np and np.finfo(A.dtype).bits == 32 and (factors := _by_cholesky(A)):
        return factors
    q: Any
    r: Any
    q, r = np.linalg.qr(A) if xp is np else in_turn(jnp.linalg.qr, A)
    identity, least = xp.eye(len(r), dtype=r.dtype), float(np.finfo(r.dtype).eps) ** 2
    r = xp.where((identity != 0) & (abs(r) < least), least, r)
    if xp is np:
        return q, hosted(np.linalg.inv(r))
    return q, in_turn(jax.scipy.linalg.solve_triangular, r, identity)


def _by_cholesky(A: Array) -> tuple[Array, Array] | None:
    """Several times as fast. Double precision has room for the squared condition number."""
    wide: Array = A.astype(np.promote_types(A.dtype, float))
    gram = adjoint(wide) @ wide
    try:
        inverse = hosted(np.linalg.inv(np.linalg.cholesky(gram).conj().T))
    except np.linalg.LinAlgError:
        return None
    if not weighted(gram.diagonal().real, squared(inverse)).sum() < _MOST_CONDITION**2:
        return None
    return (wide @ inverse).astype(A.dtype), inverse.astype(A.dtype)


def compressed(A: Array) -> Array:
    """A square matrix whose columns have the same inner products as those of a tall one."""
    if not isinstance(A, np.ndarray):
        return square_factor(A) if may_be_sharded(A) else in_turn(jnp.linalg.qr, A, mode="r")
    size = max(_CACHED_ENTRIES // A.shape[1], 4 * A.shape[1])
    factor: Array = A[:0].astype(np.promote_types(A.dtype, float))
    for start in range(0, len(A), size):
        factor = np.linalg.qr(np.concatenate([factor, A[start : start + size]]), mode="r")
    return factor.astype(A.dtype)


def compressed_beside(A: Array, y: Array) -> tuple[Array, Array]:
    """The two parts of `compressed` for A beside y. Under `vmap`, every y shares A's factors."""
    if isinstance(A, np.ndarray) or may_be_sharded(A):
        factor = compressed(namespace(A).concatenate([A, y], 1))
        return factor[:, : A.shape[1]], factor[:, A.shape[1] :]
    q, r = in_turn(jnp.linalg.qr, A)
    inside = matmul(adjoint(q), y)
    outside = y - matmul(q, inside)
    more = matmul(adjoint(q), outside)  # One projection would leave its own rounding.
    tail = compressed(outside - matmul(q, more))
    return jnp.pad(r, [(0, len(tail)), (0, 0)]), jnp.concatenate([inside + more, tail])
