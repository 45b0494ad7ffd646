"""Every penalty, for the contract tests. A new penalty is one more row."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from tests import reference


class OwnL0(jp.Separable):
    """A user's elementwise penalty."""

    strength: float

    def value(self, x):
        return (self.strength * (x != 0).astype(jnp.abs(x).dtype)).sum(-1)

    def prox(self, x, step=1.0):
        return jp.hard(x, jnp.sqrt(2 * step * self.strength))


class OwnROWL(jp.Penalty):
    """A user's penalty on vectors, which is left to the atom method."""

    weights: np.ndarray

    def value(self, x):
        return jp.ROWL(self.weights).value(x)

    def prox(self, x, step=1.0):
        return jp.ROWL(self.weights).prox(x, step)


class Row(NamedTuple):
    build: Callable
    """From the numbers to the penalty, for vectors of length 3."""
    numbers: tuple
    value: Callable
    """From x and the numbers to the value, in NumPy."""


def summed(term):
    return lambda x, *numbers: term(np.abs(x), *numbers).sum(-1)


RISING, FALLING = np.array([0.2, 0.9, 1.7]), np.array([1.1, 0.6, 0.2])

ROWS = {
    "L1": Row(jp.L1, (0.7,), summed(lambda m, s: s * m)),
    "L0": Row(jp.L0, (0.7,), summed(lambda m, s: s * (m > 0))),
    "Lp": Row(jp.Lp, (0.8, 0.4), summed(lambda m, s, p: s * m**p)),
    "MCP": Row(jp.MCP, (0.9, 2.2), reference.mcp_value),
    "sharp MCP": Row(jp.MCP, (1.7, 0.4), reference.mcp_value),
    "SCAD": Row(jp.SCAD, (0.6, 3.7), reference.scad_value),
    "CappedL1": Row(jp.CappedL1, (0.9, 0.8), summed(lambda m, s, c: s * np.minimum(m, c))),
    "LogSum": Row(jp.LogSum, (0.6, 0.3), summed(lambda m, s, c: s * np.log1p(m / c))),
    "ROWL": Row(jp.ROWL, (RISING,), reference.ordered_value),
    "SLOPE": Row(jp.SLOPE, (FALLING,), reference.ordered_value),
    "TrimmedL1": Row(
        lambda s: jp.TrimmedL1(1, s), (1.2,), lambda x, s: reference.ordered_value(x, [0, s, s])
    ),
    "TopK": Row(lambda: jp.TopK(2), (), lambda x: reference.ordered_value(x, [0, 0, np.inf])),
    "OwnL0": Row(OwnL0, (0.7,), summed(lambda m, s: s * (m > 0))),
}
BUILT_IN = [name for name in ROWS if not name.startswith("Own")]


def build(name):
    return ROWS[name].build(*ROWS[name].numbers)
