"""Minimises a loss plus a penalty, with nothing to tune."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs, _linalg
from jaxprox._inputs import NONNEGATIVE, POSITIVE, ArrayLike, PyTree
from jaxprox._jax.batching import unless
from jaxprox.losses.base import Loss, require_loss
from jaxprox.penalties import trees
from jaxprox.solvers import backtracking, guarantees, implicit, loop
from jaxprox.solvers.solution import Guarantee, Solution, Status


def minimize(
    loss: Loss,
    penalty: PyTree,
    x0: PyTree = None,
    *,
    step: ArrayLike | None = None,
    max_steps: int = 10_000,
    tol: ArrayLike | None = None,
    accelerate: bool = True,
) -> Solution:
    """Minimises `loss.value(x) + penalty.value(x)` by forward-backward steps.

    The solution's `guarantee` says whether the limit is a global minimiser or a stationary point,
    and its `error_bound` how far `x` can be from the minimiser. Derivatives of `x` in the penalty,
    `A` and `y` are implicit: they hold at convergence, and their memory does not grow with the
    number of steps.

    Args:
        loss: `LeastSquares` or `Smooth`.
        penalty: A penalty, applied to every array of the unknown and summed over its leading axes.
            Or a pytree of penalties laid out as the unknown is, with None for no penalty.
        x0: The start, for example an earlier solution's `x`. The default is zero.
        step: The default is just below `1 / loss.smoothness`, or backtracking if that is unknown.
        max_steps: The most steps to take.
        tol: The distance to the limit at which to stop, relative to the iterate. The default is
            1e-5 in float32 and 2e-11 in float64. The loop also ends once its moves are rounding.
        accelerate: Use as much momentum as the guarantee allows.

    Examples:
        >>> loss = jp.LeastSquares(2 * jnp.eye(2), [6.0, 0.25])
        >>> solution = jp.minimize(loss, jp.MCP(1.0, 3.0))
        >>> print(solution.x.round(), jp.Guarantee(solution.guarantee).name)
        [3. 0.] GLOBAL
    """
    require_loss(loss)
    bound, start = loss._bind(x0)
    trees.check(penalty, start)
    dtype = _linalg.tree_dtype(start)
    if step is not None:
        step = _inputs.parameter(step, "step", POSITIVE.scalar(), dtype)
    tol = loop.default_tol(dtype) if tol is None else tol
    tol = _inputs.parameter(tol, "tol", NONNEGATIVE.scalar(), dtype)
    max_steps = _inputs.integer(max_steps, "max_steps")
    solution = _minimize(bound, penalty, start, step, tol, max_steps, bool(accelerate))
    return dataclasses.replace(solution, x=loss._result_like(x0, solution.x))


def path(
    loss: Loss,
    penalty: Callable[[Array], PyTree],
    values: ArrayLike,
    x0: PyTree = None,
    *,
    max_steps: int = 10_000,
    tol: ArrayLike | None = None,
) -> Solution:
    """Calls `minimize` for each of a penalty's parameter values, each from the last solution.

    Args:
        loss: `LeastSquares` or `Smooth`.
        penalty: Builds the penalty from one value, as `jp.L1` or `lambda s: jp.MCP(s, 3.0)` does.
        values: The values along the first axis, usually from the strongest penalty downwards.
        x0: The first start. The default is zero.
        max_steps: As for `minimize`, for each value.
        tol: As for `minimize`.

    Returns:
        A `Solution` whose fields have a new first axis, with one entry for each value.

    Examples:
        >>> print(jp.path(jp.LeastSquares(jnp.eye(2), [3.0, 1.5]), jp.L1, [2.0, 1.0]).x.round(3))
        [[1.  0. ]
         [2.  0.5]]
    """
    require_loss(loss)
    _inputs.function(penalty, "penalty", "lambda s: jp.MCP(s, 3.0)")
    bound, start = loss._bind(x0)
    array = _inputs.as_array(values, "values", 1)
    for value in () if _inputs.is_traced(values) else np.asarray(values):
        trees.check(penalty(value), start)

    def solve(x: PyTree, value: Array) -> tuple[PyTree, Solution]:
        solution = minimize(bound, penalty(value), x, max_steps=max_steps, tol=tol)
        return _linalg.select(_linalg.all_finite(solution.x), solution.x, x), solution

    solutions = lax.scan(solve, start, array)[1]
    return dataclasses.replace(solutions, x=loss._result_like(x0, solutions.x))


@functools.partial(jax.jit, static_argnums=(5, 6))
def _minimize(
    loss: Loss,
    penalty: PyTree,
    x0: PyTree,
    step: Array | None,
    tol: Array,
    max_steps: int,
    accelerate: bool,
) -> Solution:
    gradient = loss._gradient()
    fixed_loss, fixed_penalty = lax.stop_gradient((loss, penalty))
    eta = trees.weak_convexity(fixed_penalty, tol.dtype)
    # The default step needs only a rough kappa. A given one is judged by tight bounds.
    thorough = step is not None
    rho, kappa = lax.stop_gradient(fixed_loss._curvature(x0, thorough))
    searching = step is None and kappa is None
    if step is None:
        step = (
            backtracking.first_step(gradient, x0, eta)
            if kappa is None
            else guarantees.safe_step(kappa, eta)
        )
    step = lax.stop_gradient(step)

    def update(x: PyTree, step: Array) -> loop.Update:
        slope = gradient(x)
        half = _linalg.add_scaled(x, -step, slope)
        new = trees.prox(penalty, half, step)
        accepted = not searching or backtracking.accepts(loss, x, slope, new, step)
        return loop.Update(new, half, accepted)

    def momentum(step: Array) -> Array:
        if not accelerate or rho is None or (kappa is None and not searching):
            return jnp.zeros_like(step)
        cap = guarantees.momentum_cap(step, rho, eta)
        return cap if kappa is None else jnp.where(step * kappa <= 1, cap, 0)

    out = loop.iterate(
        update,
        x0,
        _linalg.add_scaled(x0, -step, gradient(x0)),
        step,
        max_steps=max_steps,
        tol=tol,
        momentum=momentum if accelerate else None,
        known_reach=0.0
        if rho is None or kappa is None
        else guarantees.reach(step, rho, kappa, eta),
        longest_step=guarantees.longest_step(eta) if searching else None,
    )

    # A fixed point stays one at a shorter step, and a searched step may be unstable off its path.
    last_step = out.step / 4 if searching else out.step
    x = implicit.fixed_point(
        lambda x: update(x, last_step).x, out.x, momentum(last_step), max_steps
    )

    if not thorough:  # Under jit, this runs only if the status, guarantee or error bound is read.
        rho = fixed_loss._sharpened(rho, eta)
    failed = (out.status == Status.DIVERGED.value) | (out.status == Status.NONFINITE_INPUT.value)
    level = guarantees.guarantee(out.step, rho, kappa, eta)
    if kappa is None and not searching:
        level = jnp.full_like(level, Guarantee.NONE.value)
    bound = jnp.full_like(tol, jnp.inf)
    if rho is not None:
        bound = _error_bound(fixed_loss, fixed_penalty, out, rho - eta, kappa)
    return Solution(
        x,
        loop.unless_stalled(out.status, _trusted(fixed_loss, out, rho, tol)),
        out.steps,
        out.residual,
        guarantee=jnp.where(failed, Guarantee.NONE.value, level),
        error_bound=jnp.where(failed | (out.steps == 0), jnp.inf, lax.stop_gradient(bound)),
    )


def _error_bound(
    loss: Loss, penalty: PyTree, out: loop.Outcome, convexity: Array, kappa: Array | None
) -> Array:
    """A subgradient's length over the objective's strong convexity: at most q / (1 - q) moves."""
    gradient, eps = loss._gradient(), float(jnp.finfo(out.step.dtype).eps)
    slope = gradient(out.origin)
    half = _linalg.add_scaled(out.origin, -out.step, slope)
    move, bend = _linalg.subtract(out.origin, out.x), _linalg.subtract(gradient(out.x), slope)
    subgradient = _linalg.norm(_linalg.add_scaled(bend, 1 / out.step, move))

    kappa = 2 / out.step if kappa is None else kappa
    inexact = trees.prox_error_bound(penalty, half, out.step) + 4 * eps * _linalg.norm(half)
    noise = eps * loss._gradient_scale(out.x, kappa) + inexact * (1 / out.step + kappa)
    bound = (subgradient + noise) / convexity + inexact
    return jnp.where((convexity > 0) & ~jnp.isnan(bound), bound, jnp.inf)


def _trusted(loss: Loss, out: loop.Outcome, rho: Array | None, tol: Array) -> Array:
    """Whether no direction is so flat that rounding could hide a crawl along it."""

    def holds_at(curvature: ArrayLike) -> Array:
        return loop.trustworthy(out.residual, 1 / (out.step * curvature), tol)

    weakest = loss._weakest_curvature()
    if weakest is None:
        observed = loop.trustworthy(out.residual, out.reach, tol)
        return observed if rho is None else observed | holds_at(rho)

    trusted = holds_at(rho)
    return unless(trusted, trusted, lambda: holds_at(weakest(out.x)))
