"""When the forward-backward iteration is sure to work.

Throughout, the loss is rho-strongly convex and kappa-smooth, and the penalty eta-weakly convex.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.solvers.solution import Guarantee, Status


def momentum_cap(step: Array, rho: Array | float, eta: Array) -> Array:
    """Extrapolating by less than this keeps a Lyapunov function falling, if step <= 1 / kappa."""
    room = jnp.maximum(1 - step * eta, 0) / jnp.maximum(1 - step * rho, 1e-3)
    return 0.9999 * jnp.sqrt(jnp.minimum(room, 1))


def descends(step: Array, kappa: Array | None, eta: Array) -> Array:
    """Whether a fixed step is sure to lower the objective."""
    if kappa is None:
        return jnp.bool(False)
    return (step * kappa < 1) | ((step * eta < 1) & (step * (kappa + eta) < 2))


def is_sound(status: Array) -> Array:
    """Whether the iteration has a limit to speak of."""
    failures = Status.DIVERGED, Status.NONFINITE_INPUT, Status.NO_MINIMISER
    return ~jnp.isin(status, np.array(failures, np.int32))


def guarantee(descending: Array, convex: Array) -> Array:
    level = jnp.where(convex, jnp.int32(Guarantee.GLOBAL.value), Guarantee.STATIONARY.value)
    return jnp.where(descending, level, Guarantee.NONE.value)
