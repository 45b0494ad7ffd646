"""The values of a path that was given none: down from the least strength that holds x at zero.

The penalty is any function of its strength, so that strength is found by bisection on its prox.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox import _arrays, _inputs
from jaxprox._arrays import Carry, namespace
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax import phases
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.phases import Array, select, while_loop
from jaxprox._ranges import FRACTION
from jaxprox.losses.base import Loss, require_loss
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l1 import L1
from jaxprox.solvers.penalised import Penalised, Traits, positive
from jaxprox.solvers.solution import Solution

_RATIO, _RATIO_IF_WIDE = 1e-4, 1e-2
_HALVINGS = 28
_MARGIN = 2.0**-16
"""It is above the bisection's error, and the rounding of a gradient in float32."""


def of(
    loss: Loss,
    penalty: Callable[[Array], PyTree],
    x0: PyTree,
    count: int,
    ratio: ArrayLike | None,
    minimize: Callable[..., Solution],
) -> tuple[Array, PyTree]:
    """The values, and the solution at the first of them."""
    require_loss(loss)
    bound, x = loss._bind(x0)
    count, dtype = _inputs.integer(count, "n_values", 1), _arrays.tree_dtype(x)
    if ratio is None:
        m, n = vars(bound)["A"].shape if loss._has_matrix else (0, 1)
        ratio = _RATIO_IF_WIDE if m < n else _RATIO
    ratio = _inputs.checked(ratio, "ratio", FRACTION.scalar())
    strongest = penalty(_overwhelming(dtype))
    try:
        trees.check(strongest, x)
    except ValueError as error:
        error.add_note("path tried a huge strength. If the number is no strength, pass the values.")
        raise
    traits, x = Traits.of(strongest, True), jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), x)
    if not (isinstance(strongest, Penalty) and traits.alike and traits.holds_zeros):
        x = minimize(bound, strongest, x).x
        x = lax.stop_gradient(x) if _inputs.is_traced(x) else x

    def choose(loss: Loss, x: PyTree, ratio: ArrayLike) -> Array:
        return _falling(loss._objective(x), penalty, x, count, ratio)

    if loss._has_matrix and phases.fits_the_host((bound, strongest, x, ratio)):
        with np.errstate(all="ignore"):
            values = choose(*phases.to_host((bound, x)), np.asarray(ratio, dtype))
    else:
        ratio = _inputs.parameter(ratio, "ratio", FRACTION, dtype)
        values = without_derivative(lambda: choose(bound, jax.tree.map(jnp.asarray, x), ratio))
    if not _inputs.is_traced(values) and np.isnan(values).any():
        raise ValueError(
            "No strength of this penalty holds x at zero, or the data are not finite, so values "
            "has no default; check the data, or pass the values."
        )
    return values, loss._result_like(x0, x)


def _overwhelming(dtype: np.dtype) -> Array:
    """A strength that no gradient resists, and whose product with a step is still in range."""
    return np.asarray(2.0 ** (100 if dtype == np.float32 else 240), dtype)


def _falling(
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

    most = _overwhelming(ratio.dtype)
    strongest = at_strength(most)
    c = strongest.coordinates
    point, steps = c.flat(x), strongest.steps(positive(c.flat(objective.diagonal(at))))
    move = -steps * c.flat(at.gradient)
    push = abs(move) + abs(point) + xp.where(abs(move).max() > 0, abs(move).max(), steps)
    held = strongest.prox(point + xp.where(move < 0, -push, push), steps) == point

    def least_that_holds(move: Array) -> Array:
        if penalty is L1:
            return xp.maximum(abs(move / steps).max(), 1 / most)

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
