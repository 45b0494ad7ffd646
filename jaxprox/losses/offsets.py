"""Takes the offsets that `_narrowing.py` has found off a loss's data, and gives them back.

The loss keeps A and y as they were cast. Only the bound loss, which solvers see, is without them.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox import _inputs
from jaxprox._arrays import matmul
from jaxprox._inputs import ArrayLike
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.phases import fits_the_host
from jaxprox.losses import data

Kept: TypeAlias = tuple[Array, Array]
"""What `_narrowing.examine` returns."""


def shifted(stored: Any, kept: Kept | None) -> Any:
    """The user's data less the offsets, rounded once."""
    if kept is None:
        return stored
    on_host = fits_the_host((stored, kept))
    stored, (offsets, centred) = jax.tree.map(
        np.asarray if on_host else jnp.asarray, (stored, kept)
    )

    def merged(entries: Array, high: Array, low: Array) -> Array:
        """An entry that the user has since replaced has only its own digits."""
        plain = entries - high - low
        kept = (high != 0) & (abs(plain - centred) <= float(np.finfo(high.dtype).eps) * abs(high))
        out = (np if on_host else jnp).where(kept, centred, plain)
        return data.cast(out, out.dtype) if on_host else with_derivative_of(out, entries)

    if not isinstance(stored, BCOO):
        return merged(stored, offsets[:1], offsets[1:])
    entries = merged(stored.data, *offsets[:, stored.indices[:, 1]])
    return BCOO((entries, data.cast(stored.indices, stored.indices.dtype)), shape=stored.shape)


def intercept(b: Array, x: Array, axis: int, of_A: Kept | None, of_y: Kept | None) -> ArrayLike:
    """That for the user's own data. Unless it is traced, NumPy keeps all its digits."""
    xp = jnp if _inputs.is_traced(b, x, of_A, of_y) else np
    dtype = b.dtype if xp is jnp else np.promote_types(b.dtype, float)
    b = xp.asarray(b, dtype)
    if of_A is not None:
        x, columns = xp.moveaxis(xp.asarray(x, dtype), axis, -1), xp.asarray(of_A[0], dtype).sum(0)
        b = b - matmul(x, columns)
    return b if of_y is None else b + xp.broadcast_to(xp.asarray(of_y[0], dtype).sum(0), b.shape)
