"""When the forward-backward iteration is sure to work.

Throughout, the loss is rho-strongly convex and kappa-smooth, and the penalty eta-weakly convex.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprox._arrays import namespace
from jaxprox._inputs import PyTree
from jaxprox._jax.phases import Array
from jaxprox.solvers.solution import Guarantee, Solution, Status


def momentum_cap(step: Array, rho: Array | float, eta: Array) -> Array:
    """Extrapolating by less than this keeps a Lyapunov function falling, if step <= 1 / kappa."""
    room = jnp.maximum(1 - step * eta, 0) / jnp.maximum(1 - step * rho, 1e-3)
    return 0.9999 * jnp.sqrt(jnp.minimum(room, 1))


def momentum(since_restart: Array, cap: Array) -> Array:
    """Nesterov's factor, this many steps after a restart (O'Donoghue and Candes, 2015)."""
    return jnp.minimum(since_restart / (since_restart + 3), cap)


def descends(step: Array, kappa: Array | None, eta: Array) -> Array:
    """Whether a fixed step is sure to lower the objective."""
    if kappa is None:
        return jnp.bool(False)
    return (step * kappa < 1) | ((step * eta < 1) & (step * (kappa + eta) < 2))


def is_sound(status: Array) -> Array:
    """Whether the iteration has a limit to speak of."""
    finite = (status != Status.DIVERGED.value) & (status != Status.NONFINITE_INPUT.value)
    return finite & (status != Status.NO_MINIMISER.value)


def solution(
    x: PyTree, out: Any, descending: Any, proof: tuple[Array, Array], intercept: Array | None
) -> Solution:
    """What `minimize` returns. `out` has the status, the steps and the residual."""
    convex, bound = proof
    sound, (none, stationary, best) = is_sound(out.status), map(np.int32, Guarantee)
    where = namespace(bound).where
    return Solution(
        x,
        out.status,
        out.steps,
        out.residual,
        guarantee=where(descending & sound, where(convex, best, stationary), none),
        error_bound=where(sound & (out.steps > 0), bound, np.full((), np.inf, bound.dtype)),
        intercept=intercept,
    )
