"""The paper's iteration (section 5), with any shrinkage function."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox import _arrays, _inputs, _memory
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.tracing import trace
from jaxprox._ranges import NONNEGATIVE, POSITIVE
from jaxprox.losses.base import Loss, require_loss
from jaxprox.solvers import progress
from jaxprox.solvers.proximal_gradient import runs
from jaxprox.solvers.proximal_gradient.schemes import Plain, PrimalDual
from jaxprox.solvers.solution import Solution, default_tol
from jaxprox.solvers.splitting import transforms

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
        loss: Any of those that `minimize` takes, but not None.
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
    dtype = _arrays.tree_dtype(start)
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
    problem = bound, Plain(traced, step) if L is None else PrimalDual(traced, step, L), start
    if max_steps and not _inputs.is_traced(tol) and tol == 0:
        solution = (runs.fixed_count_recorded if record else runs.fixed_count)(*problem, max_steps)
    else:
        limits = np.int32(max_steps), _inputs.parameter(tol, "tol", NONNEGATIVE, dtype)
        if record:
            solution = runs.to_tolerance_recorded(*problem, *limits, max_steps)
        else:
            solution = runs.to_tolerance(*problem, *limits)
    return dataclasses.replace(solution, x=loss._result_like(x0, solution.x))._from("step")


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
