"""Minimises a loss plus a penalty, with nothing to tune."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _arrays, _inputs
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.placing import on_the_device
from jaxprox._ranges import NONNEGATIVE, POSITIVE
from jaxprox.losses.absent import Absent
from jaxprox.losses.base import Loss, require_loss
from jaxprox.penalties import trees
from jaxprox.solvers import driver, plan, transforms
from jaxprox.solvers.penalised import Traits
from jaxprox.solvers.problem import Problem, Settings
from jaxprox.solvers.solution import Solution, default_tol


@unguarded
def minimize(
    loss: Loss | None,
    penalty: PyTree,
    x0: PyTree = None,
    *,
    transform: Callable[[PyTree], PyTree] | ArrayLike | None = None,
    step: ArrayLike | None = None,
    max_steps: int = 10_000,
    tol: ArrayLike | None = None,
    accelerate: bool = True,
    method: str | None = None,
) -> Solution:
    """Minimises `loss.value(x) + penalty.value(x)`, or `loss.value(x) + penalty.value(L(x))`.

    The columns may have any scales. The solution's `status` says whether it converged, its
    `guarantee` whether the limit is a global minimiser or a stationary point, and its `error_bound`
    how far `x` can be from the minimiser. Derivatives of `x` in the penalty and the data are
    implicit, so their memory does not grow with the steps. They are NaN unless it converged.

    Under `vmap`, least-squares problems that share a matrix are solved together. So are the columns
    of a matrix y if the penalty is a sum over them, and the status is then that of the worst.

    Args:
        loss: `LeastSquares`, `Huber`, `Poisson`, `Logistic`, `Multinomial` or `Smooth`. Or None for
            penalties alone, which needs `x0` for the unknown's shape.
        penalty: A penalty, applied to every array of the unknown and summed over its leading axes.
            Or a pytree of penalties laid out as the unknown is, with None for no penalty.
        x0: The start, for example an earlier solution's `x`. The default is zero, from which a
            penalty that jumps first goes through a convex or a relaxed stage.
        transform: L, a linear function into an array or a pytree, or a matrix. The penalty is
            then laid out as L(x) is, so a pytree of penalties gives a sum. Zeros and constraints
            hold within `tol`, which leaves out any constant that L does not see, and exactly in
            `Solution.split`. For "admm", which takes large problems, the default `tol` is 1e-4 in
            float32 and 1e-6 in float64.
        step: If given, only forward-backward steps of this length are taken. The default scales
            them entry by entry, and adds working sets and Newton steps.
        max_steps: The most steps to take. A sweep or a product with the Hessian counts as one.
        tol: The distance to the limit at which to stop, relative to `x`. The default is 1e-5 in
            float32 and 2e-11 in float64. The loop also ends once rounding stops its progress.
        accelerate: If False, there is no momentum, and a Newton step only after each 1,000 steps.
        method: The name of a row in the manual's table of methods, such as "coordinate", "newton"
            or "accelerated". By default the problem and the device decide. One that does not suit
            the problem is refused. `Solution.method` says which ran.

    Examples:
        >>> loss = jp.LeastSquares(2 * jnp.eye(2), [6.0, 0.25])
        >>> solution = jp.minimize(loss, jp.MCP(1.0, 3.0))
        >>> print(solution.x.round(), jp.Guarantee(solution.guarantee).name)
        [3. 0.] GLOBAL

        Total variation levels what is nearly level:

        >>> loss = jp.LeastSquares(jnp.eye(4), [1.25, 0.75, 5.0, 5.0])
        >>> print(jp.minimize(loss, jp.L1(2.0), transform=jp.differences).x.round())
        [2. 2. 4. 4.]

        Basis pursuit finds the x of least L1 norm that has A x = y:

        >>> A, y = jnp.array([[1.0, 2.0, 0.0], [0.0, 2.0, 1.0]]), jnp.array([6.0, 6.0])
        >>> penalties = jp.L1(1.0), jp.Shifted(jp.Ball(0.0), y)
        >>> solution = jp.minimize(None, penalties, jnp.zeros(3), transform=lambda x: (x, A @ x))
        >>> print(abs(solution.x).round())
        [0. 3. 0.]
    """
    problem = posed(loss, x0, transform, max_steps, tol, accelerate, step)._replace(penalty=penalty)
    check(problem, [penalty])
    solution = driver.run(plan.choose(problem, method), problem)
    return for_the_user(loss, x0, problem, placed(solution))


def posed(
    loss: Loss | None,
    x0: PyTree,
    transform: Any,
    max_steps: int,
    tol: ArrayLike | None,
    accelerate: bool = True,
    step: ArrayLike | None = None,
) -> Problem:
    """It has no penalty yet."""
    if step is not None and loss is None:
        raise ValueError("step needs a loss to take its steps on; leave it out.")
    if step is not None and transform is not None:
        raise ValueError("step cannot go with transform; leave it out, or use forward_backward.")
    if loss is None:  # Only the methods for a transform can do without one.
        loss, transform = Absent(), (lambda x: x) if transform is None else transform
    require_loss(loss)
    loss, start = loss._bind(x0)
    L = None if transform is None else transforms.bind(transform, start)[0]
    dtype = _arrays.tree_dtype(start)
    if _inputs.is_traced(tol):
        tol = _inputs.parameter(tol, "tol", NONNEGATIVE.scalar(), dtype)
    elif tol is not None or L is None:
        tol = default_tol(dtype) if tol is None else tol
        tol = np.asarray(_inputs.checked(tol, "tol", NONNEGATIVE.scalar()), dtype)
    step = None if step is None else _inputs.parameter(step, "step", POSITIVE.scalar(), dtype)
    limit = np.int32(_inputs.integer(max_steps, "max_steps"))
    return Problem(
        loss, None, start, Settings(tol, limit, np.bool(accelerate), x0 is None), L, step
    )


def check(problem: Problem, penalties: list[PyTree]) -> None:
    """Raises unless they fit the problem."""
    for penalty in penalties:
        trees.check(penalty, problem.penalised)
    refuse_a_column(problem, penalties)


def refuse_a_column(problem: Problem, penalty: PyTree) -> None:
    """x would be a column too, so whatever acts on its last axis would see one entry at a time."""
    shape = np.shape(problem.loss.y) if problem.loss._has_matrix else ()
    if shape[1:] != (1,) or Traits.of(penalty, True).entrywise:
        return
    if any(a.shape[-1:] == (1,) for a in jax.tree.leaves(problem.penalised)):
        raise ValueError(
            f"y is a column of shape {shape}, so the penalty would act on rows of one entry; pass "
            "np.ravel(y)."
        )


def placed(solution: Solution) -> Solution:
    return solution if isinstance(solution.status, Array) else on_the_device(solution)


def for_the_user(loss: Loss | None, x0: PyTree, problem: Problem, solution: Solution) -> Solution:
    """Rounding x to half precision moves it, so the bound grows by as much."""
    found, bound = (loss or problem.loss)._for_the_user(x0, solution), solution.error_bound
    assert bound is not None
    for narrow, wide in zip(jax.tree.leaves(found.x), jax.tree.leaves(solution.x), strict=True):
        if narrow.dtype != wide.dtype:
            info = jnp.finfo(narrow.dtype)
            size = jnp.abs(lax.stop_gradient(narrow)).astype(bound.dtype)
            # XLA may skip a rounding that it would undo, so the move cannot be measured.
            moves = float(info.eps) / 2 * size + float(info.tiny)
            bound += jnp.linalg.norm(moves.reshape(*bound.shape, -1), axis=-1)
    return found._with(error_bound=bound)
