"""Finds the flattest direction of a face, along which a short step can hide a large error."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxprox._arrays import Carry, noise
from jaxprox._jax.phases import Array, select, while_loop
from jaxprox._jax.reductions import sums
from jaxprox.linalg.krylov import length
from jaxprox.solvers.newton.model import Model
from jaxprox.solvers.newton.system import System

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


def nothing(x: Array, curvature: float = 0.0) -> Probe:
    return Probe(np.full((), curvature, x.dtype), jnp.zeros_like(x), np.False_)


def probe(model: Model, system: System, b: Array, limit: Array) -> Probe:
    """Inverse iteration from a random start, whose solution that direction dominates."""
    face, eps, zero = system.face, model.penalty.eps, np.zeros((), b.dtype)

    def invert(state: Carry) -> Carry:
        v, _, count = state
        out = system.solve(v, _UNSEEN_SHARE / length(v), limit)
        energy, squared = sums(out.x * v, (face.root * face.move(out.x)) ** 2)
        return out.x / squared**0.5, select(out.solved, energy / squared, zero), count + 1

    def again(state: Carry) -> Array:
        """A flat direction that shows at all is separated from the rest by further solves."""
        _, curvature, count = state
        return (count == 0) | ((count < _MOST_SOLVES) & (curvature > 0) & (curvature < eps**0.5))

    start = face.jacobian(noise(b, 1) * face.root) / face.root
    v, curvature, _ = while_loop(again, invert, (start, zero, np.int32(0)))
    direction = face.move(v)
    bend, slope, b_squared = sums(direction * face.subgradient_move(v), b * v, b**2)
    level = (curvature > 0) & (curvature < eps**0.5) & (abs(bend) <= (32 * eps) ** 2)
    level &= abs(slope) <= 16 * eps * (model.residual + b_squared**0.5)
    curvature = select(curvature > 2 * system.damping, curvature - system.damping, zero)
    return select(system.size > 0, Probe(curvature, direction, level), nothing(b, np.inf))
