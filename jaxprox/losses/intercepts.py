"""Searches for the best intercept, where no formula gives it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._arrays import (
    Carry,
    matmul,
    namespace,
)
from jaxprox._jax.autodiff import with_derivative_of
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.phases import select, while_loop
from jaxprox._jax.surrogates import up_to_order
from jaxprox.linalg.classes import Chances

_MOST_STEPS = 100
_SAFE_MOVE = 0.5
"""A Newton step that changes no log odds by more than twice this is sure to descend."""


def in_bracket(
    step: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    low: Array,
    high: Array,
    unit: Array | int,
) -> Array:
    """Newton's method for one number, which bisects whenever a step would leave the bracket.

    `step` gives a number that is positive below the root, and the move to try. `unit` is a distance
    over which the curvature can change much.
    """
    xp, close = namespace(guess), unit * _close(guess)

    def advance(state: Carry) -> Carry:
        b, low, high, _, count = state
        excess, move = step(b)
        low, high = xp.where(excess > 0, b, low), xp.where(excess < 0, b, high)
        new = b + xp.where(excess == 0, 0, move)
        inside = (new == b) | ((low < new) & (new < high))
        new = xp.where(inside, new, (low + high) / 2)
        return new, low, high, abs(new - b), count + 1

    start = guess, low, high, xp.full_like(guess, np.inf), np.int32(0)
    return while_loop(lambda s: (s[3] > close) & (s[4] < _MOST_STEPS), advance, start)[0]


def in_trust_region(rows: Callable[[Array], tuple[Array, Array, Chances]], guess: Array) -> Array:
    """Newton's method for a number for each class. `rows` gives the value and its derivatives."""
    xp, close = namespace(guess), _close(guess)

    def advance(state: Carry) -> Carry:
        b, value, step, radius, count = state
        length = abs(step).max()
        new = b + step * (radius / xp.maximum(length, radius))
        there, slope, curvature = rows(new)
        length = xp.minimum(length, radius)
        kept = (there < value) | (length <= _SAFE_MOVE) | (count == 0)
        good = new, there, newton_step(slope, curvature), xp.maximum(radius, 2 * length)
        return *select(kept, good, (b, value, step, xp.maximum(length / 4, _SAFE_MOVE))), count + 1

    def moving(state: Carry) -> Array:
        return (state[4] == 0) | ((abs(state[2]).max() > close) & (state[4] < _MOST_STEPS))

    two = xp.full((), 2, guess.dtype)
    return while_loop(moving, advance, (guess, two, xp.zeros_like(guess), two, np.int32(0)))[0]


def newton_step(slope: Array, chances: Chances) -> Array:
    return -matmul(chances.inverse_of_sum(), slope.sum(0))


def last_step(slope: Array, chances: Chances) -> Array:
    """The same near the end. A long one is rounding, over a curvature that is as small."""
    step = newton_step(slope, chances)
    return namespace(step).where(abs(step).max() <= _SAFE_MOVE, step, 0)


def finished(search: Callable[[], Array], step: Callable[[Array], Array], like: Array) -> Array:
    """One more Newton `step` gives the last digits, and a second the first three derivatives."""
    b = search() if namespace(like) is np else without_derivative(search)
    b = b + step(b)
    if namespace(like) is np:
        return b
    return up_to_order(3, with_derivative_of(b, b + step(b)), "The intercept of this loss")


def _close(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)
