"""The values of a path that was given none: down from the least strength that holds x at zero.

The penalty is any function of its strength, so that strength is found by bisection on its prox.
"""

from collections.abc import Callable

import numpy as np

from jaxprox._arrays import Carry, namespace
from jaxprox._inputs import PyTree
from jaxprox._jax.phases import Array, select, while_loop
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees
from jaxprox.solvers.penalised import Penalised, positive

_HALVINGS = 28
_MARGIN = 2.0**-16
"""It is above the bisection's error, and the rounding of a gradient in float32."""


def overwhelming(dtype: np.dtype) -> Array:
    """A strength that no gradient resists, and whose square is still in range."""
    return np.asarray(2.0 ** (60 if dtype == np.float32 else 240), dtype)


def falling(
    objective: Objective, penalty: Callable[[Array], PyTree], x: PyTree, count: int, ratio: Array
) -> Array:
    """`x` is the minimiser at an overwhelming strength. The result is NaN if that holds no entry.

    The last value would hold x against `ratio` times its gradient. That is the same share of the
    first for L1, and its square for L0.
    """
    at, xp = objective.expand(x), namespace(ratio)

    def at_strength(strength: Array) -> Penalised:
        return Penalised.of(
            trees.for_jit(penalty(strength), x) if xp is np else penalty(strength), x
        )

    most = overwhelming(ratio.dtype)
    strongest = at_strength(most)
    c = strongest.coordinates
    point, steps = c.flat(x), strongest.steps(positive(c.flat(objective.diagonal(at))))
    move = -steps * c.flat(at.gradient)
    push = abs(move) + abs(point) + xp.where(abs(move).max() > 0, abs(move).max(), steps)
    held = strongest.prox(point + xp.where(move < 0, -push, push), steps) == point

    def least_that_holds(move: Array) -> Array:
        def halve(state: Carry) -> Carry:
            low, high, done = state
            middle = low**0.5 * high**0.5
            holds = (~held | (at_strength(middle).prox(point + move, steps) == point)).all()
            return *select(holds, (low, middle), (middle, high)), done + 1

        start = 1 / most, most, np.int32(0)
        return while_loop(lambda state: state[2] < _HALVINGS, halve, start)[1]

    first, last = least_that_holds(move) * (1 + _MARGIN), least_that_holds(ratio * move)
    # With no gradient to resist, every strength gives the same x.
    first, last = select(first > 2 / most, (first, last), (xp.ones_like(first), ratio))
    shares = xp.linspace(0, 1, count, dtype=ratio.dtype)
    return xp.where(held.any(), first * (last / first) ** shares, np.nan)
