"""Lifts a map of magnitudes to signed, complex or grouped entries."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._autodiff import with_derivative_of

Kernel = Callable[[Array], Array]


def keep_phase(kernel: Kernel, x: Array) -> Array:
    """Replaces the magnitudes of `x` by `kernel(magnitudes)`."""
    if jnp.iscomplexobj(x):
        return rescale(kernel, x[..., None], jnp.abs(x))[..., 0]
    shrunk = kernel(jnp.abs(x))
    return jnp.where(x < 0, 0 - shrunk, shrunk)  # Subtracting from 0 avoids negative zeros.


def rescale(kernel: Kernel, rows: Array, norms: Array) -> Array:
    """Scales each row so that its norm becomes `kernel(norms)`."""
    zero = norms == 0
    gain = kernel(norms) / jnp.where(zero, 1, norms)
    # At a zero row the map is linear in every direction, with the kernel's slope at zero.
    slope = jax.jvp(kernel, (norms,), (zero.astype(norms.dtype),))[1]

    def scaled(gain: Array) -> Array:
        return gain[..., None].astype(rows.dtype) * rows

    return with_derivative_of(scaled(gain), scaled(jnp.where(zero, slope, gain)))


def row_norms(rows: Array) -> Array:
    """Norms along the last axis, safe from overflow, with a finite derivative at zero."""
    magnitudes = jnp.abs(rows)
    peak = jax.lax.stop_gradient(magnitudes.max(-1, initial=0))
    unit = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
    total = jnp.square(magnitudes / unit[..., None]).sum(-1)
    return jnp.where(total == 0, 0, unit * jnp.sqrt(jnp.where(total == 0, 1, total)))
