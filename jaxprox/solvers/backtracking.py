"""Steps for a loss whose smoothness is unknown."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox import _linalg
from jaxprox._inputs import PyTree
from jaxprox.losses.base import Loss
from jaxprox.solvers import guarantees


def first_step(gradient: Callable[[PyTree], PyTree], x0: PyTree, eta: Array) -> Array:
    """One over the curvature along the gradient, so that the guess has the problem's units."""
    slope, pullback = jax.vjp(gradient, x0)
    direction = _linalg.scaled(1 / _linalg.norm(slope), slope)
    step = 1 / _linalg.norm(pullback(jax.tree.map(jnp.conj, direction)))
    step = jnp.where((step > 0) & (step < jnp.inf), step, 1)
    return jnp.minimum(step, guarantees.longest_step(eta))


def accepts(loss: Loss, x: PyTree, slope: PyTree, new: PyTree, step: Array) -> Array:
    """Whether the loss stayed below its quadratic model between `x` and `new`.

    Near a minimum the values differ by less than their rounding, so the change of the gradient
    is tested too.
    """
    eps = float(jnp.finfo(step.dtype).eps)
    move, before, after = _linalg.subtract(new, x), loss.value(x), loss.value(new)
    before, after = before.astype(step.dtype), after.astype(step.dtype)
    length, new_slope = _linalg.norm(move), loss._gradient()(new)
    allowed = 0.99 * length * (length / step)
    rise = after - before - _linalg.inner(slope, move)
    bend = _linalg.inner(_linalg.subtract(new_slope, slope), move)
    noise = 8 * eps * length * (_linalg.norm(x) / step + _linalg.norm(slope))
    short = length <= eps**0.5 * _linalg.norm(x)
    below_model = (rise <= allowed / 2 + 64 * eps * jnp.abs(before)) | (short & jnp.isfinite(after))
    # A NaN from the prox is no matter of the step: accepting it lets the loop report it.
    return (below_model & (bend <= allowed + noise)) | jnp.isnan(length)
