"""The paper's iteration (section 5), with any shrinkage function."""

from collections.abc import Callable

import numpy as np

from jaxprox import _arrays, _inputs
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox.losses.base import Loss, require_loss
from jaxprox.solvers import progress, solve, transforms
from jaxprox.solvers.methods.forward_backward import ForwardBackward, Shrinking
from jaxprox.solvers.methods.primal_dual import PrimalDual
from jaxprox.solvers.solution import Solution


@unguarded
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

    Without a transform, it is `solve` with `jp.methods.ForwardBackward(shrink, step)`.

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
    method: Shrinking = ForwardBackward(shrink, step)
    bound = loss._bind(x0)
    if transform is not None:
        tol = progress.default_tol(_arrays.tree_dtype(bound[1])) if tol is None else tol
        stops = _inputs.is_traced(tol) or bool(np.any(tol))
        method = PrimalDual(shrink, step, transforms.bind(transform, bound[1])[0], stops)
    return solve.run(method, loss, x0, bound, max_steps, tol, bool(record), "step")
