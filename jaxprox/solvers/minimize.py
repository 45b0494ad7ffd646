"""Minimises a loss plus a penalty, with nothing to tune."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs, _linalg
from jaxprox._inputs import NONNEGATIVE, POSITIVE, ArrayLike, PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import quick_jit
from jaxprox.losses.base import Loss, require_loss
from jaxprox.penalties import trees
from jaxprox.solvers import certificates, driver, guarantees, implicit, loop
from jaxprox.solvers.certificates import Certificate
from jaxprox.solvers.engine import Settings
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.solution import Solution, Status, default_tol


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
    """Minimises `loss.value(x) + penalty.value(x)`.

    The columns may have any scales. The solution's `status` says whether it converged, its
    `guarantee` whether the limit is a global minimiser or a stationary point, and its `error_bound`
    how far `x` can be from the minimiser. Derivatives of `x` in the penalty and the data are
    implicit, so their memory does not grow with the steps. They are NaN unless it converged.

    Args:
        loss: `LeastSquares`, `Logistic` or `Smooth`.
        penalty: A penalty, applied to every array of the unknown and summed over its leading axes.
            Or a pytree of penalties laid out as the unknown is, with None for no penalty.
        x0: The start, for example an earlier solution's `x`. The default is zero, from which a
            penalty that jumps first goes through a convex or a relaxed stage.
        step: If given, only forward-backward steps of this length are taken. The default scales
            them entry by entry, and adds working sets and Newton steps.
        max_steps: The most steps to take. A product with the Hessian counts as one.
        tol: The distance to the limit at which to stop, relative to `x`. The default is 1e-5 in
            float32 and 2e-11 in float64. The loop also ends once rounding stops its progress.
        accelerate: If False, there is no momentum, and a Newton step only after each 1,000 steps.

    Examples:
        >>> loss = jp.LeastSquares(2 * jnp.eye(2), [6.0, 0.25])
        >>> solution = jp.minimize(loss, jp.MCP(1.0, 3.0))
        >>> print(solution.x.round(), jp.Guarantee(solution.guarantee).name)
        [3. 0.] GLOBAL
    """
    require_loss(loss)
    bound, start = loss._bind(x0)
    trees.check(penalty, start)
    settings = _settings(start, max_steps, tol, accelerate)
    if step is None:
        solution = _minimize(bound, penalty, start, settings, cold=x0 is None)
    else:
        step = _inputs.parameter(step, "step", POSITIVE.scalar(), settings.tol.dtype)
        solution = _with_step(bound, penalty, start, settings, step)
    return _in_users_dtype(loss, x0, solution, ())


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
        loss: `LeastSquares`, `Logistic` or `Smooth`.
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
    settings, penalties = _settings(start, max_steps, tol, True), jax.vmap(penalty)(array)
    solutions = _path(bound, penalties, start, settings, len(array), cold=x0 is None)
    return _in_users_dtype(loss, x0, solutions, (len(array),))


def _settings(x: PyTree, max_steps: int, tol: ArrayLike | None, accelerate: bool) -> Settings:
    dtype = _linalg.tree_dtype(x)
    tol = default_tol(dtype) if tol is None else tol
    tol = _inputs.parameter(tol, "tol", NONNEGATIVE.scalar(), dtype)
    return Settings(tol, np.int32(_inputs.integer(max_steps, "max_steps")), np.bool(accelerate))


def _in_users_dtype(
    loss: Loss, x0: PyTree, solution: Solution, stages: tuple[int, ...]
) -> Solution:
    """Rounding x to half precision moves it, so the bound grows by as much."""
    x, bound = loss._result_like(x0, solution.x), solution.error_bound
    assert bound is not None
    for narrow, wide in zip(jax.tree.leaves(x), jax.tree.leaves(solution.x), strict=True):
        if narrow.dtype != wide.dtype:
            info, size = (
                jnp.finfo(narrow.dtype),
                jnp.abs(lax.stop_gradient(narrow)).astype(bound.dtype),
            )
            # XLA may skip a rounding that it would undo, so the move cannot be measured.
            moves = float(info.eps) / 2 * size + float(info.tiny)
            bound += jnp.linalg.norm(moves.reshape(*stages, -1), axis=-1)
    return dataclasses.replace(solution, x=x, error_bound=bound)


@functools.partial(quick_jit, static_argnames=("cold",))
def _minimize(loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, cold: bool) -> Solution:
    problem = Problem(loss._objective(x0).prepared(), penalty, x0)
    x0 = problem.coordinates.flat(x0)
    return _solve(
        problem, x0, settings, jnp.bool(True) if cold else None, certificates.blank(problem)
    )[0]


@functools.partial(quick_jit, static_argnames=("length", "cold"))
def _path(
    loss: Loss, penalties: PyTree, x0: PyTree, settings: Settings, length: int, cold: bool
) -> Solution:
    objective = loss._objective(x0).prepared()

    def stage(carry: tuple[Array, Any, Any], penalty: PyTree) -> tuple[Any, Solution]:
        x, first, proof = carry
        problem = Problem(objective, penalty, x0)
        solution, proof = _solve(problem, x, settings, first, proof)
        new = lax.stop_gradient(problem.coordinates.flat(solution.x))
        usable = _linalg.all_finite(new)
        return (
            jnp.where(usable, new, x),
            None if first is None else first & ~usable,
            proof,
        ), solution

    bare = Problem(objective, None, x0)
    start = (
        bare.coordinates.flat(x0),
        jnp.bool(True) if cold else None,
        certificates.blank(bare),
    )
    return lax.scan(stage, start, penalties, length)[1]


def _solve(
    problem: Problem, x0: Array, settings: Settings, cold: Array | None, earlier: Certificate
) -> tuple[Solution, Certificate]:
    out = without_derivative(lambda: driver.solve(problem, x0, settings, cold))
    # Under jit, this runs only if the guarantee or the error bound is read.
    proof = without_derivative(
        lambda: certificates.certify(problem, out.x, out.slope, out.diagonal, earlier)
    )
    converged = out.status == Status.CONVERGED.value
    x = implicit.of_minimiser(problem, out.x, out.diagonal, out.plan.factor, converged)
    return _solution(problem, problem.coordinates.tree(x), out, jnp.bool(True), proof), proof


@quick_jit
def _with_step(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, step: Array
) -> Solution:
    objective = loss._objective(x0).prepared()
    problem = Problem(objective, penalty, x0)
    iteration = loop.Iteration(
        objective.repeated_gradient(), lambda u: trees.prox(penalty, u, step), step
    )

    def run() -> tuple[loop.Outcome, Array, Certificate]:
        kappa, rho, c = objective.kappa(), objective.rho, problem.coordinates
        momentum = None
        if kappa is not None and rho is not None:
            cap = guarantees.momentum_cap(step, rho, problem.eta)
            momentum = jnp.where(settings.accelerate & (step * kappa <= 1), cap, 0)
        out = loop.iterate(iteration, x0, settings.max_steps, settings.tol, momentum)
        x = c.flat(out.x)
        slope, diagonal = (x - c.flat(out.half)) / step, jnp.full_like(x, 1 / step)
        proof = certificates.certify(problem, x, slope, diagonal, certificates.blank(problem))
        return out, guarantees.descends(step, kappa, problem.eta), proof

    out, *findings = without_derivative(run)
    x = implicit.of_iteration(iteration, out.x, out.status == Status.CONVERGED.value)
    return _solution(problem, x, out, *findings)


def _solution(
    problem: Problem, x: PyTree, out: Any, descends: Array, proof: Certificate
) -> Solution:
    failures = Status.DIVERGED, Status.NONFINITE_INPUT, Status.NO_MINIMISER
    sound = ~jnp.isin(out.status, np.array(failures, np.int32))
    return Solution(
        x,
        out.status,
        out.steps,
        out.residual,
        guarantee=guarantees.guarantee(descends & sound, proof.convex),
        error_bound=jnp.where(sound & (out.steps > 0), proof.bound, jnp.inf),
        intercept=problem.objective.intercept(x),
    )
