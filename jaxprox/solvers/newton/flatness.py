"""Finds the flattest direction of a face, along which a short step can hide a large error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._arrays import Carry, noise
from jaxprox._jax.reductions import sums
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.step import Linearisation

_UNSEEN_SHARE = 1 / 1024
"""Each direction has a share of about 1 in the start, so a residual this short hides none."""
_MOST_SOLVES = 3


class Probe(NamedTuple):
    curvature: Array
    """Relative to that of a single entry. It is 0 if it was not found, and inf if nothing moves."""
    direction: Array
    """Its scaled length is 1."""
    level: Array
    """Whether the objective may be constant along it. Only A itself can tell."""


def nothing(x: Array) -> Probe:
    return Probe(jnp.zeros((), x.dtype), jnp.zeros_like(x), jnp.bool(False))


def probe(model: Model, local: Linearisation, limit: Array) -> Probe:
    """Inverse iteration from a random start, whose solution that direction dominates."""
    face, system, eps = local.face, local.system, model.penalty.eps

    def invert(state: Carry) -> Carry:
        v, _, count = state
        out = system.solve(v, _UNSEEN_SHARE * lax.rsqrt(sums(v * v)[0]), limit)
        energy, squared = sums(out.x * v, (face.root * face.move(out.x)) ** 2)
        return out.x * lax.rsqrt(squared), jnp.where(out.solved, energy / squared, 0), count + 1

    def again(state: Carry) -> Array:
        """A flat direction that shows at all is separated from the rest by further solves."""
        _, curvature, count = state
        return (count == 0) | ((count < _MOST_SOLVES) & (curvature > 0) & (curvature < eps**0.5))

    start = face.jacobian(noise(local.b, 1) * face.root) / face.root
    v, curvature, _ = lax.while_loop(again, invert, (start, 0 * model.residual, jnp.int32(0)))
    direction = face.move(v)
    bend, slope, b_squared = sums(direction * face.subgradient_move(v), local.b * v, local.b**2)
    level = (curvature > 0) & (curvature < eps**0.5) & (jnp.abs(bend) <= (32 * eps) ** 2)
    level &= jnp.abs(slope) <= 16 * eps * (model.residual + b_squared**0.5)
    curvature = jnp.where(curvature > 2 * system.damping, curvature - system.damping, 0)
    moves = system.size > 0
    return Probe(jnp.where(moves, curvature, jnp.inf), jnp.where(moves, direction, 0), level)
