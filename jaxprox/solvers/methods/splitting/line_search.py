"""A line search for a smooth function. It reads slopes, which keep more digits than values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxprox._arrays import Carry, namespace
from jaxprox._jax.phases import select, while_loop

_MOST_TRIALS = 40


def search(
    rise: Callable[[Array], tuple[Array, Array, Any]], descent: Array, longest: Array, start: Any
) -> tuple[Array, Any]:
    """The share of a move at which the function has about stopped falling, and what was there.

    Args:
        rise: For a share, how far the slope has risen, its rounding, and anything to keep.
        descent: Minus the slope at the start.
        longest: The first share to try, and the largest.
        start: What is kept if no share descends.
    """

    xp = namespace(descent)

    def try_share(state: Carry) -> Carry:
        t, low, high, kept, _, count = state
        risen, rounding, found = rise(t)
        falls = risen - descent <= descent / 10 + rounding
        done = falls & ((count == 0) | (risen >= descent / 2))
        low, high = xp.where(falls, t, low), xp.where(falls, high, t)
        t = xp.where(low == 0, high / 4, (low + high) / 2)
        return t, low, high, select(falls, found, kept), done, count + 1

    state = longest, 0 * longest, longest, start, ~(descent > 0), np.int32(0)
    _, share, _, kept, *_ = while_loop(lambda s: ~s[4] & (s[5] < _MOST_TRIALS), try_share, state)
    return share, kept
