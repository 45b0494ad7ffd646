"""The paper's iteration (section 5), with any shrinkage function."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs, _linalg, _memory
from jaxprox._inputs import NONNEGATIVE, POSITIVE, ArrayLike, PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.repetition import repeat
from jaxprox._jax.tracing import trace
from jaxprox.losses.base import Loss, require_loss
from jaxprox.losses.interface import Objective
from jaxprox.solvers import loop
from jaxprox.solvers.schemes import Plain, PrimalDual
from jaxprox.solvers.solution import (
    Solution,
    Status,
    blank_if_bad,
    default_tol,
    first_that_holds,
    tolerable,
)
from jaxprox.solvers.splitting import progress, transforms

_Map = Callable[[PyTree], PyTree]


def forward_backward(
    loss: Loss,
    shrink: Callable[[PyTree], PyTree],
    x0: PyTree,
    step: ArrayLike,
    *,
    transform: Callable[[PyTree], PyTree] | ArrayLike | None = None,
    max_steps: int = 10_000,
    tol: ArrayLike | None = None,
    record: bool = False,
) -> Solution:
    """Iterates `x <- shrink(x - step * loss.grad(x))`, or its primal-dual form.

    Args:
        loss: `LeastSquares`, `Logistic` or `Smooth`.
        shrink: Any function that keeps the shape of x. Its thresholds are its own: they are not
            scaled by the step.
        x0: The start.
        step: The paper's mu, above zero. `1 / loss.smoothness` is safe for any prox.
        transform: L, a linear function or a matrix. `shrink` is then applied to L(x), and if it is
            the prox of `step * g`, the limit minimises `loss.value(x) + g(L(x))`. It converges if
            `step < 2 / loss.smoothness` and `shrink` is the gradient of a convex function with a
            slope of at most `1 / (1 - a)`, where `a = min(step * rho / |L|^2, 0.9)` and rho is the
            loss's strong convexity. `tol` is then relative to x, and its default is 1e-4 in
            float32 and 1e-6 in float64. The `half_steps` are the inputs of `shrink`.
        max_steps: The most steps to take.
        tol: Stop once the distance to the limit, relative to the point before shrinking, is below
            this, or once the moves are rounding. Derivatives are then those of the fixed point,
            or NaN if it was not reached. The default is 1e-5 in float32 and 2e-11 in float64.
            With `tol=0`, exactly `max_steps` steps run as one `lax.scan`, which is the fastest
            form for sweeps, and derivatives are those of the steps taken.
        record: Keep `iterates` and `half_steps`. After an early stop they repeat their last
            values. Derivatives are those of the steps taken.

    Examples:
        >>> loss = jp.LeastSquares(jnp.eye(2), [3.0, 0.5])
        >>> solution = jp.forward_backward(loss, lambda x: jp.soft(x, 1.0), jnp.zeros(2), 1.0)
        >>> print(solution.x, solution.message)
        [2. 0.] converged
    """
    require_loss(loss)
    _inputs.function(shrink, "shrink", "lambda x: jp.soft(x, 0.1), or a penalty's prox")
    max_steps = _inputs.integer(max_steps, "max_steps")
    bound, start = loss._bind(x0)
    dtype = _linalg.tree_dtype(start)
    step = _inputs.parameter(step, "step", POSITIVE.scalar(), dtype)
    L, shrunk = (None, start) if transform is None else transforms.bind(transform, start)
    if tol is None:
        tol = default_tol(dtype) if L is None else progress.default_tol(dtype)
    tol = _inputs.checked(tol, "tol", NONNEGATIVE.scalar())
    if record:  # Two histories, and a copy of one as it is joined to x0.
        kept = start if L is None else (start, shrunk)
        n_bytes = 3 * max_steps * sum(a.nbytes for a in jax.tree.leaves(kept))
        what = f"record=True with max_steps={max_steps}"
        _memory.require(n_bytes, what, "lower max_steps", _memory.default_device())
    traced = trace(_shape_keeping(shrink), shrunk)
    scheme: Plain = Plain(traced, step)
    if L is not None:
        scheme = PrimalDual(traced, step, L)
    problem = bound, scheme, start
    if max_steps and not _inputs.is_traced(tol) and tol == 0:
        solution = _fixed_count(*problem, max_steps, bool(record))
    else:
        tol = _inputs.parameter(tol, "tol", NONNEGATIVE, dtype)
        solution = _to_tolerance(*problem, np.int32(max_steps), tol, max_steps if record else None)
    return dataclasses.replace(solution, x=loss._result_like(x0, solution.x))


def _finished(objective: Objective, scheme: Plain, solution: Solution) -> Solution:
    solution = scheme.read(solution)
    return dataclasses.replace(solution, intercept=objective.intercept(solution.x))


def _shape_keeping(shrink: _Map) -> _Map:
    def checked(half: PyTree) -> PyTree:
        out = shrink(half)
        got, wanted = (jax.tree.map(jnp.shape, tree) for tree in (out, half))
        if got != wanted:
            raise ValueError(
                f"shrink must keep the shape {wanted}, but returned {got}; to sweep a parameter, "
                "put jax.vmap around the solver."
            )
        return jax.tree.map(lambda a, like: jnp.asarray(a).astype(like.dtype), out, half)

    return checked


@jit("n_recorded", like="x0")
def _to_tolerance(
    loss: Loss,
    scheme: Plain,
    x0: PyTree,
    max_steps: Array,
    tol: Array,
    n_recorded: int | None,
) -> Solution:
    objective = loss._objective(x0)
    iteration, x0 = scheme.set_up(objective, x0)
    out = without_derivative(lambda: scheme.iterate(iteration, x0, max_steps, tol))
    if n_recorded is None:
        x = scheme.attach(iteration, out.x, out.status == Status.CONVERGED.value)
        return _finished(objective, scheme, Solution(x, out.status, out.steps, out.residual))

    def replay(old: tuple[PyTree, PyTree], k: Array) -> tuple[PyTree, PyTree]:
        half = iteration.forward(old[0])
        new = _linalg.select(k < out.steps, (iteration.shrink(half), half), old)
        return new, new

    steps = jnp.arange(n_recorded, dtype=jnp.int32)
    (x, _), (iterates, halves) = lax.scan(replay, (x0, x0), steps)
    x = blank_if_bad(out.status, x)
    history = {"iterates": _joined(_stacked(x0), iterates), "half_steps": halves}
    return _finished(objective, scheme, Solution(x, out.status, out.steps, out.residual, **history))


@jit("count", "record", like="x0")
def _fixed_count(loss: Loss, scheme: Plain, x0: PyTree, count: int, record: bool) -> Solution:
    """Nothing is measured inside the scan. The status comes from the last step alone."""
    objective = loss._objective(x0)
    iteration, x0 = scheme.set_up(objective, x0)
    forward, backward = iteration.forward, iteration.shrink

    def advance(x: PyTree, _: None) -> tuple[PyTree, PyTree]:
        half = forward(x)
        x = backward(half)
        return x, (x, half)

    iterates = halves = None
    if record:
        x, (iterates, halves) = lax.scan(advance, x0, length=count)
        iterates = _joined(_stacked(x0), iterates)
        before = jax.tree.map(lambda a: a[-2], iterates)
    else:
        before, x = repeat(lambda pair: (pair[1], iteration.update(pair[1])), (x0, x0), count)
    first_half, half = forward(x0), forward(before)
    # x reads nothing below this, so a sweep that ignores the status compiles none of it.
    sound_start = _linalg.all_finite(x0, first_half)
    x = _linalg.scaled(jnp.where(sound_start, 1.0, jnp.nan), x)

    # If the iterates overflowed, the first step shows whether the parameters were to blame.
    overflowed = ~_linalg.all_finite(half)
    usable = sound_start & _linalg.all_finite(_linalg.select(overflowed, backward(first_half), x))
    scale = _linalg.norm((x0, first_half))
    move = _linalg.norm(_linalg.subtract(x, before))
    size = jnp.maximum(_linalg.norm(half), float(jnp.finfo(scale.dtype).eps) * scale)
    residual = jnp.where(move == 0, 0, move / size)
    settled = residual <= 4 * float(jnp.finfo(scale.dtype).eps)
    amplification = without_derivative(lambda: iteration.amplification(x, settled))
    status = first_that_holds(
        (~usable, Status.NONFINITE_INPUT),
        (loop.blown_up(move, size, jnp.where(scale > 0, scale, size + move)), Status.DIVERGED),
        (loop.is_close(half, residual, amplification, tolerable(0 * scale)), Status.CONVERGED),
        otherwise=Status.STEP_LIMIT.value,
    )
    history = {"iterates": iterates, "half_steps": halves}
    return _finished(objective, scheme, Solution(x, status, jnp.int32(count), residual, **history))


def _stacked(x: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[None], x)


def _joined(*parts: PyTree) -> PyTree:
    return jax.tree.map(lambda *a: jnp.concatenate(a), *parts)
