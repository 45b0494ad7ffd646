"""When the forward-backward iteration is sure to work, and how near it has come.

Throughout, the loss is rho-strongly convex and kappa-smooth, and the penalty eta-weakly convex.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox.solvers.solution import Guarantee

_MARGIN = 0.99


def safe_step(kappa: Array, eta: Array) -> Array:
    """Below 1 / kappa, a step descends whatever the penalty. A constant loss takes any step."""
    return _MARGIN / jnp.where(kappa == 0, jnp.where(eta < jnp.inf, 1 + eta, 1), kappa)


def longest_step(eta: Array) -> Array:
    """Where backtracking stops growing its step: the prox must stay continuous if it can be."""
    finite = (eta > 0) & (eta < jnp.inf)
    return jnp.where(finite, _MARGIN / eta, float(jnp.finfo(eta.dtype).max) ** 0.75)


def momentum_cap(step: Array, rho: Array, eta: Array) -> Array:
    """Extrapolating by less than this keeps a Lyapunov function falling, if step <= 1 / kappa."""
    room = jnp.maximum(1 - step * eta, 0) / jnp.maximum(1 - step * rho, 1e-3)
    return 0.9999 * jnp.sqrt(jnp.minimum(room, 1))


def reach(step: Array, rho: Array, kappa: Array, eta: Array) -> Array:
    """q / (1 - q) for the contraction factor q, at least 1; or 0 if there is no contraction."""
    forward = jnp.maximum(jnp.abs(1 - step * rho), jnp.abs(1 - step * kappa))
    slack = jnp.minimum(step * (rho - eta), 2 - step * (kappa + eta))
    return jnp.where(slack > 0, jnp.maximum(forward / slack, 1), 0)


def guarantee(step: Array, rho: Array | None, kappa: Array | None, eta: Array) -> Array:
    """With no kappa, the step is one that backtracking accepted."""
    descends = jnp.bool(True)
    if kappa is not None:
        descends = (step * kappa < 1) | ((step * eta < 1) & (step * (kappa + eta) < 2))
    convex = jnp.bool(False) if rho is None else eta <= rho
    level = jnp.where(convex, jnp.int32(Guarantee.GLOBAL.value), Guarantee.STATIONARY.value)
    return jnp.where(descends, level, Guarantee.NONE.value)
