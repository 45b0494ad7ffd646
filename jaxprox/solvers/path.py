"""Minimises a loss plus a penalty for many of its strengths, which it can choose itself."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox import _arrays, _inputs, _memory
from jaxprox._arrays import Carry, namespace, scalar
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax import phases
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.phases import select, while_loop
from jaxprox._ranges import FRACTION
from jaxprox.linalg.padding import rounded_up
from jaxprox.losses import data
from jaxprox.losses.base import Loss, require_loss
from jaxprox.losses.interface import Objective
from jaxprox.penalties import trees
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.l1 import L1
from jaxprox.solvers import driver, plan
from jaxprox.solvers.minimize import check, for_the_user, minimize, placed, posed, refuse_a_column
from jaxprox.solvers.penalised import Penalised, Traits, positive
from jaxprox.solvers.problem import MOST_STEPS, Problem, Stages
from jaxprox.solvers.solution import Solution

_FEWEST_STAGES = 8
_OF_ONE_NUMBER = L0, L1
"""These check all the values of a path in one call."""
_RATIO, _RATIO_IF_WIDE = 1e-4, 1e-2
_HALVINGS = 28
_BYTES_OF_A_STAGE = 512
"""Those of its penalty and its status, beside its x."""
_MARGIN = 2.0**-16
"""It is above the bisection's error, and the rounding of a gradient in float32."""


@unguarded
def path(
    loss: Loss | None,
    penalty: Callable[[Array], PyTree],
    values: ArrayLike | None = None,
    x0: PyTree = None,
    *,
    n_values: int = 100,
    ratio: ArrayLike | None = None,
    transform: Callable[[PyTree], PyTree] | ArrayLike | None = None,
    max_steps: int = 10_000,
    tol: ArrayLike | None = None,
    method: str | None = None,
) -> Solution:
    """Calls `minimize` for each of a penalty's parameter values, each from the last solution.

    Args:
        loss: As for `minimize`.
        penalty: Builds the penalty from one value, as `jp.L1` or `lambda s: jp.MCP(s, 3.0)` does.
        values: The values along the first axis, usually from the strongest penalty downwards.
            By default they fall geometrically from the least strength that holds x at zero, with
            any entries that have no penalty fitted first. They are then in `Solution.values`, and
            derivatives take them as fixed.
        x0: The first start. The default is zero. With default values, only its shape is used.
        n_values: The number of default values.
        ratio: How far those fall: the last one resists this share of the gradient that the first
            does. As in glmnet, it is 0.01 if there are fewer rows than columns, and otherwise 1e-4.
        transform: As for `minimize`.
        max_steps: As for `minimize`, for each value.
        tol: As for `minimize`.
        method: As for `minimize`.

    Returns:
        A `Solution` whose fields have a new first axis, with one entry for each value.

    Examples:
        >>> print(jp.path(jp.LeastSquares(jnp.eye(2), [3.0, 1.5]), jp.L1, [2.0, 1.0]).x.round(3))
        [[1.  0. ]
         [2.  0.5]]
        >>> found = jp.path(jp.LeastSquares(jnp.eye(2), [3.0, 1.5]), jp.L1, n_values=3, ratio=0.25)
        >>> print(*(f"{value:.3f}" for value in found.values))
        3.000 1.500 0.750
    """
    _inputs.function(penalty, "penalty", "lambda s: jp.MCP(s, 3.0)")
    if values is None:
        if loss is None or transform is not None:
            raise ValueError("values is needed with a transform or with no loss; pass the values.")
        solve = functools.partial(minimize, max_steps=max_steps, tol=tol)
        values, start = default_values(loss, penalty, x0, n_values, ratio, solve)
        found = path(loss, penalty, values, start, max_steps=max_steps, tol=tol, method=method)
        return found._with(values=data.as_array(values, "values"))
    return placed(along(loss, penalty, values, x0, transform, max_steps, tol, method))


def along(
    loss: Loss | None,
    penalty: Callable[[Array], PyTree],
    values: ArrayLike,
    x0: PyTree,
    transform: Any = None,
    max_steps: int = MOST_STEPS,
    tol: ArrayLike | None = None,
    method: str | None = None,
    **settings: Any,
) -> Solution:
    """`path`, whose fields may be NumPy's. The last options are those of `Settings`."""
    problem = posed(loss, x0, transform, max_steps, tol)
    values = _inputs.floating(values, "values")
    _inputs.require_ndim(values.shape, "values", 1)
    limit, length = problem.settings.max_steps, len(values)

    def staged(penalties: PyTree, size: int = length) -> Problem:
        """Any stages beyond the user's take no steps."""
        limits = np.where(np.arange(size) < length, limit, np.int32(0))
        own = problem.settings._replace(max_steps=limits, **settings)
        return problem._replace(penalty=penalties, settings=own)

    def compiled(values: Array) -> Solution:
        whole = staged(jax.vmap(penalty)(values), len(values))
        refuse_a_column(problem, whole.penalty)
        return driver.run(plan.for_a_program(whole, method), whole)

    if _inputs.is_traced(values) or not length:
        return for_the_user(loss, x0, problem, compiled(data.as_array(values, "values")))
    values = np.asarray(values, jax.dtypes.canonicalize_dtype(values.dtype))
    if any(penalty is kind for kind in _OF_ONE_NUMBER) and values.ndim == 1:
        check(problem, [penalty(value) for value in (values.min(), values.max())])
        whole = staged(penalty(values))
    else:
        check(problem, each := [penalty(value) for value in values])
        whole = staged(Stages(each))
    if not phases.fits_the_host(whole):
        solutions = compiled(data.as_array(values, "values"))
    elif chosen := plan.for_the_host(whole, method):
        solutions = driver.run(chosen, whole)
    else:  # Paths of other lengths share the program.
        size = rounded_up(length, _FEWEST_STAGES, length * optax.tree.size(problem.penalised))
        solutions = compiled(values[np.minimum(np.arange(size), length - 1)])
        solutions = jax.tree.map(lambda a: np.asarray(a)[:length], solutions)
    return for_the_user(loss, x0, problem, solutions)


def default_values(
    loss: Loss,
    penalty: Callable[[Array], PyTree],
    x0: PyTree,
    count: int,
    ratio: ArrayLike | None,
    minimize: Callable[..., Solution],
) -> tuple[Array, PyTree]:
    """Down from the least strength that holds x at zero. Also the solution at that one.

    The penalty is any function of its strength, so that is found by bisection on its prox.
    """
    require_loss(loss)
    bound, x = loss._bind(x0)
    count, dtype = _inputs.integer(count, "n_values", 1), _arrays.tree_dtype(x)
    size = optax.tree.size(x) * dtype.itemsize + _BYTES_OF_A_STAGE
    _memory.require(count * size, f"A path with n_values={count}", "lower it")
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
    return scalar(2.0 ** (100 if dtype == np.float32 else 240), dtype)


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
