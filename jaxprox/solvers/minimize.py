"""Minimises a loss plus a penalty, with nothing to tune."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxprox import _arrays, _inputs
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax import phases
from jaxprox._jax.placing import on_the_device
from jaxprox._ranges import NONNEGATIVE, POSITIVE
from jaxprox.linalg.padding import rounded_up
from jaxprox.losses import data
from jaxprox.losses.absent import Absent
from jaxprox.losses.base import Loss, require_loss
from jaxprox.penalties import trees
from jaxprox.penalties.l0 import L0
from jaxprox.penalties.l1 import L1
from jaxprox.solvers import columns, compiled, host, strengths, transformed
from jaxprox.solvers.penalised import Traits
from jaxprox.solvers.proximal_gradient import fixed_step
from jaxprox.solvers.solution import Settings, Solution, default_tol
from jaxprox.solvers.splitting import transforms

_FEWEST_STAGES = 8
_MOST_STEPS = 10_000
_OF_ONE_NUMBER = L0, L1
"""These check all the values of a path in one call."""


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
            hold within `tol`, which leaves out any constant that L does not see. With over 512
            real unknowns, or 2,048 if A is a dense matrix, its default is 1e-4 in float32 and
            1e-6 in float64. Trend filtering has a method of its own, with the usual default.
        step: If given, only forward-backward steps of this length are taken. The default scales
            them entry by entry, and adds working sets and Newton steps.
        max_steps: The most steps to take. A sweep or a product with the Hessian counts as one.
        tol: The distance to the limit at which to stop, relative to `x`. The default is 1e-5 in
            float32 and 2e-11 in float64. The loop also ends once rounding stops its progress.
        accelerate: If False, there is no momentum, and a Newton step only after each 1,000 steps.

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
    if loss is None and step is not None:
        raise ValueError("step needs a loss to take its steps on; leave it out.")
    loss, transform = _or_absent(loss, transform)
    bound, start = loss._bind(x0)
    L, penalised = (None, start) if transform is None else transforms.bind(transform, start)
    settings = _settings(x0, start, L, max_steps, tol, accelerate)
    trees.check(penalty, penalised)
    _refuse_a_column(loss, penalty, L)
    if L is not None:
        if step is not None:
            raise ValueError(
                "step cannot go with transform; leave it out, or use forward_backward."
            )
        solution = transformed.solve(bound, penalty, penalty, start, settings, L)
    elif step is not None:
        step = _inputs.parameter(step, "step", POSITIVE.scalar(), settings.tol.dtype)
        solution = fixed_step.minimize(bound, trees.for_jit(penalty, start), start, settings, step)
    elif found := _on_the_host(bound, penalty, penalty, start, settings):
        solution = on_the_device(found)
    else:
        solution = _compiled(bound, penalty, penalty, start, settings)
    caller = "transform" if L is not None else "minimize" if step is None else "step"
    return _for_the_user(loss, x0, solution, (), caller)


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
        values, start = strengths.of(loss, penalty, x0, n_values, ratio, solve)
        solutions = path(loss, penalty, values, start, max_steps=max_steps, tol=tol)
        return dataclasses.replace(solutions, values=data.as_array(values, "values"))
    solutions = along(loss, penalty, values, x0, transform, max_steps, tol)
    return on_the_device(solutions) if isinstance(solutions.status, np.ndarray) else solutions


def along(
    loss: Loss | None,
    penalty: Callable[[Array], PyTree],
    values: ArrayLike,
    x0: PyTree,
    transform: Any = None,
    max_steps: int = _MOST_STEPS,
    tol: ArrayLike | None = None,
    **on_the_host: Any,
) -> Solution:
    """`path`, whose fields may be NumPy's. The last options are those of `host.solve`."""
    loss, transform = _or_absent(loss, transform)
    bound, start = loss._bind(x0)
    L, penalised = (None, start) if transform is None else transforms.bind(transform, start)
    array = _inputs.floating(values, "values")
    _inputs.require_ndim(array.shape, "values", 1)
    settings, length = _settings(x0, start, L, max_steps, tol, True), len(array)
    known: Any = np.zeros(0) if _inputs.is_traced(array) else array
    known = np.asarray(known, jax.dtypes.canonicalize_dtype(array.dtype))
    if any(penalty is kind for kind in _OF_ONE_NUMBER) and known.ndim == 1 and len(known):
        checked = [penalty(value) for value in (known.min(), known.max())]
        each = penalty(known)
    else:
        each = checked = [penalty(value) for value in known]
    for one in checked:
        trees.check(one, penalised)
    _refuse_a_column(loss, checked, L)

    def scanned(values: ArrayLike) -> Solution:
        """Any values beyond the user's take no steps."""
        penalties = jax.vmap(penalty)(values)
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), penalties)
        limits = np.where(np.arange(len(values)) < length, settings.max_steps, np.int32(0))
        _refuse_a_column(loss, penalties, L)
        staged = settings._replace(max_steps=limits)
        if L is None:
            return _compiled(bound, penalties, one, start, staged)
        return transformed.solve(bound, penalties, one, start, staged, L)

    staged = settings._replace(max_steps=np.full(length, settings.max_steps))
    if (
        L is None
        and checked
        and (found := _on_the_host(bound, each, checked[0], start, staged, **on_the_host))
    ):
        solutions = found
    elif checked and phases.fits_the_host(
        (bound, each, start, L)
    ):  # Other lengths share the program.
        size = rounded_up(length, _FEWEST_STAGES, length * optax.tree.size(penalised))
        solutions = scanned(known[np.minimum(np.arange(size), length - 1)])
        solutions = jax.tree.map(lambda a: np.asarray(a)[:length], solutions)
    else:
        solutions = scanned(data.as_array(array, "values"))
    return _for_the_user(loss, x0, solutions, (length,), "minimize" if L is None else "transform")


def _or_absent(loss: Loss | None, transform: Any) -> tuple[Loss, Any]:
    """Only the methods for a transform can do without a loss."""
    if loss is None:
        return Absent(), (lambda x: x) if transform is None else transform
    require_loss(loss)
    return loss, transform


def _on_the_host(
    loss: Loss, penalty: PyTree, like: PyTree, x0: PyTree, settings: Settings, **options: Any
) -> Solution | None:
    """None if one program should solve it. A user's function runs only in JAX."""
    if not (loss._has_matrix and phases.fits_the_host((loss, penalty, x0, settings))):
        return None
    if (axis := columns.axis_of(loss, like, x0)) is None:
        return host.solve(loss, penalty, x0, settings, **options)
    few = x0.shape[1] < columns.fewest(loss, like, x0, settings)
    return columns.on_the_host(loss, penalty, x0, settings, axis) if few else None


def _compiled(
    loss: Loss, penalty: PyTree, like: PyTree, x0: PyTree, settings: Settings
) -> Solution:
    """`like` is shaped as the penalty of one stage."""
    arguments = loss, trees.for_jit(penalty, x0, like), x0, settings
    if (axis := columns.axis_of(loss, like, x0)) is None:
        return compiled.solve(*arguments)
    return columns.solve(*arguments, axis, columns.fewest(loss, like, x0, settings))


def _refuse_a_column(loss: Loss, penalty: PyTree, L: transforms.Transform | None) -> None:
    """x would be a column too, so whatever acts on its last axis would see one entry at a time."""
    y: Any = getattr(loss, "y", None) if loss._has_matrix else None
    if np.shape(y)[1:] == (1,) and (L is not None or not Traits.of(penalty, True).entrywise):
        raise ValueError(
            f"y is a column of shape {np.shape(y)}, so a penalty or a transform would act on rows "
            "of one entry; pass np.ravel(y)."
        )


def _settings(
    x0: PyTree,
    start: PyTree,
    L: transforms.Transform | None,
    max_steps: int,
    tol: ArrayLike | None,
    accelerate: bool,
) -> Settings:
    dtype = _arrays.tree_dtype(start)
    if _inputs.is_traced(tol):
        tol = _inputs.parameter(tol, "tol", NONNEGATIVE.scalar(), dtype)
    elif tol is not None or L is None:  # With a transform, the default depends on the method.
        tol = default_tol(dtype) if tol is None else tol
        tol = np.asarray(_inputs.checked(tol, "tol", NONNEGATIVE.scalar()), dtype)
    limit = np.int32(_inputs.integer(max_steps, "max_steps"))
    return Settings(tol, limit, np.bool(accelerate), x0 is None)


def _for_the_user(
    loss: Loss, x0: PyTree, solution: Solution, stages: tuple[int, ...], caller: str
) -> Solution:
    """Rounding x to half precision moves it, so the bound grows by as much."""
    x, bound = loss._result_like(x0, solution.x), solution.error_bound
    assert bound is not None
    for narrow, wide in zip(jax.tree.leaves(x), jax.tree.leaves(solution.x), strict=True):
        if narrow.dtype != wide.dtype:
            info = jnp.finfo(narrow.dtype)
            size = jnp.abs(lax.stop_gradient(narrow)).astype(bound.dtype)
            # XLA may skip a rounding that it would undo, so the move cannot be measured.
            moves = float(info.eps) / 2 * size + float(info.tiny)
            bound += jnp.linalg.norm(moves.reshape(*stages, -1), axis=-1)
    return dataclasses.replace(solution, x=x, error_bound=bound)._from(caller)
