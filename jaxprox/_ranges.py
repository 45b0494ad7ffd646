"""The ranges of parameters, and what becomes of a traced value that rounding took out of one.

A schedule that should end at zero can end at -5e-9 once XLA has fused its arithmetic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

SLACK = 2.0**-16
"""The rounding of a schedule that starts at about 200, in float32."""
_COUNT_SLACK, _ORDER_SLACK = 0.01, 2.0**-21
_VANISHED = 2.0**-40
"""It stands for a zero that a range excludes. Its square and cube are still normal numbers."""


class Rule(NamedTuple):
    """A condition on a parameter. `holds` uses operators alone, to serve both NumPy and JAX."""

    holds: Callable[[Any], Any]
    wanted: str
    ndim: int | None = None
    """0 for one number, 1 for a vector, None for any shape."""
    mend: Callable[[Array], Array] = lambda v: v
    """Moves a traced value into the range, if it is outside by no more than rounding."""

    def scalar(self) -> "Rule":
        return self._replace(ndim=0)


def from_below(bound: float, inside: float) -> Callable[[Array], Array]:
    """`inside` is the bound itself, if the range has it."""
    return lambda v: jnp.where(
        (v >= bound - SLACK) & (v < bound if inside == bound else v <= bound), inside, v
    )


def nearly_at_most(low: Array, high: Array) -> Array:
    """For two parameters whose schedules may meet."""
    return low <= high + SLACK * jnp.maximum(jnp.abs(high), 1)


def _ordered(sign: int, finite: bool) -> Callable[[Any], Any]:
    def holds(w: Any) -> Any:
        lower, higher = (w[..., :-1], w[..., 1:])[::sign]
        ordered = (lower <= higher * (1 + _ORDER_SLACK)).all(-1, keepdims=True)
        inside = (w >= 0) & (w < np.inf) if finite else w >= 0
        return ordered & inside.all(-1, keepdims=True)

    return holds


def _to_a_fraction(v: Array) -> Array:
    return -from_below(-1, SLACK - 1)(-from_below(0, SLACK)(v))


_to_zero = from_below(0, 0)
THRESHOLD = Rule(lambda v: v >= 0, "zero or more (inf is allowed)", mend=_to_zero)
NONNEGATIVE = Rule(lambda v: (v >= 0) & (v < np.inf), "finite and zero or more", mend=_to_zero)
POSITIVE = Rule(lambda v: (v > 0) & (v < np.inf), "finite and above zero")
VANISHING = POSITIVE._replace(mend=from_below(0, _VANISHED))
"""For a parameter with a limit at zero, as a delta or the step of a prox has."""
FRACTION = Rule(lambda v: (v > 0) & (v < 1), "strictly between 0 and 1", mend=_to_a_fraction)
COUNT = Rule(
    lambda v: (v >= 0) & (v < np.inf) & (v == v.round()),
    "a whole number, 0 or more",
    0,
    lambda v: jnp.where(jnp.abs(v - v.round()) <= _COUNT_SLACK, v.round(), v),
)
DECIBELS = Rule(lambda v: v > -np.inf, "a number of decibels (inf for no noise)", 0)
NONDECREASING = Rule(
    _ordered(1, finite=False),
    "nonnegative and nondecreasing, so that the largest magnitude gets the smallest weight "
    "(for the opposite order, use SLOPE)",
    1,
    _to_zero,
)
NONINCREASING = Rule(
    _ordered(-1, finite=True),
    "finite, nonnegative and nonincreasing (for the opposite order, use ROWL)",
    1,
    _to_zero,
)
