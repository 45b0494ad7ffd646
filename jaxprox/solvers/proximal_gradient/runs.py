"""The compiled programs behind `forward_backward`.

They run to a tolerance or for a fixed count, and each has a form that records its iterates.
"""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.closures import without_derivative
from jaxprox._jax.compiling import jit
from jaxprox._jax.repetition import repeat
from jaxprox.losses.base import Loss
from jaxprox.losses.interface import Objective
from jaxprox.solvers.proximal_gradient.iteration import Iteration, blown_up, is_close
from jaxprox.solvers.proximal_gradient.schemes import Scheme
from jaxprox.solvers.solution import Solution, Status, blank_if_bad, first_that_holds, tolerable


@jit(like="x0")
def to_tolerance(loss: Loss, scheme: Scheme, x0: PyTree, max_steps: Array, tol: Array) -> Solution:
    objective = loss._objective(x0)
    scheme = scheme.centred(objective, x0)
    iteration, x0 = scheme.set_up(objective, x0)
    out = without_derivative(lambda: scheme.iterate(iteration, x0, max_steps, tol))
    x = scheme.attach(iteration, out.x, out.status == Status.CONVERGED.value)
    return _finished(objective, scheme, Solution(x, out.status, out.steps, out.residual))


@jit("length", like="x0")
def to_tolerance_recorded(
    loss: Loss, scheme: Scheme, x0: PyTree, max_steps: Array, tol: Array, length: int
) -> Solution:
    """The steps are taken again in a scan of `length`, which records and differentiates them."""
    objective = loss._objective(x0)
    scheme = scheme.centred(objective, x0)
    iteration, x0 = scheme.set_up(objective, x0)
    out = without_derivative(lambda: scheme.iterate(iteration, x0, max_steps, tol))

    def replay(old: tuple[PyTree, PyTree], k: Array) -> tuple[PyTree, PyTree]:
        half = iteration.forward(old[0])
        new = optax.tree.where(k < out.steps, (iteration.shrink(half), half), old)
        return new, new

    (x, _), (iterates, halves) = lax.scan(replay, (x0, x0), jnp.arange(length, dtype=jnp.int32))
    solution = Solution(blank_if_bad(out.status, x), out.status, out.steps, out.residual)
    return _finished(objective, scheme, _with_history(solution, x0, iterates, halves))


@jit("count", like="x0")
def fixed_count(loss: Loss, scheme: Scheme, x0: PyTree, count: int) -> Solution:
    objective = loss._objective(x0)
    iteration, x0 = scheme.set_up(objective, x0)
    before, x = repeat(lambda pair: (pair[1], iteration.update(pair[1])), (x0, x0), count)
    return _finished(objective, scheme, _judged_by_last_step(iteration, x0, before, x, count))


@jit("count", like="x0")
def fixed_count_recorded(loss: Loss, scheme: Scheme, x0: PyTree, count: int) -> Solution:
    objective = loss._objective(x0)
    iteration, x0 = scheme.set_up(objective, x0)

    def advance(x: PyTree, _: None) -> tuple[PyTree, PyTree]:
        half = iteration.forward(x)
        x = iteration.shrink(half)
        return x, (x, half)

    x, (iterates, halves) = lax.scan(advance, x0, length=count)
    before = x0 if count == 1 else jax.tree.map(lambda a: a[-2], iterates)
    solution = _judged_by_last_step(iteration, x0, before, x, count)
    return _finished(objective, scheme, _with_history(solution, x0, iterates, halves))


def _judged_by_last_step(
    iteration: Iteration, x0: PyTree, before: PyTree, x: PyTree, count: int
) -> Solution:
    """A fixed count measures nothing on its way. The status comes from the step `before` to `x`."""
    first_half, half = iteration.forward(x0), iteration.forward(before)
    # x reads nothing below this, so a sweep that ignores the status compiles none of it.
    sound_start = _arrays.all_finite(x0, first_half)
    x = _arrays.scaled(jnp.where(sound_start, 1.0, jnp.nan), x)

    # If the iterates overflowed, the first step shows whether the parameters were to blame.
    overflowed, first = ~_arrays.all_finite(half), iteration.shrink(first_half)
    usable = sound_start & _arrays.all_finite(optax.tree.where(overflowed, first, x))
    scale = _arrays.norm((x0, first_half))
    move = _arrays.norm(optax.tree.sub(x, before))
    size = jnp.maximum(_arrays.norm(half), float(jnp.finfo(scale.dtype).eps) * scale)
    residual = jnp.where(move == 0, 0, move / size)
    settled = residual <= 4 * float(jnp.finfo(scale.dtype).eps)
    amplification = without_derivative(lambda: iteration.amplification(x, settled))
    status = first_that_holds(
        (~usable, Status.NONFINITE_INPUT),
        (blown_up(move, size, jnp.where(scale > 0, scale, size + move)), Status.DIVERGED),
        (is_close(half, residual, amplification, tolerable(0 * scale)), Status.CONVERGED),
        otherwise=Status.STEP_LIMIT.value,
    )
    return Solution(x, status, jnp.int32(count), residual)


def _with_history(solution: Solution, x0: PyTree, later: PyTree, halves: PyTree) -> Solution:
    iterates = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), x0, later)
    return dataclasses.replace(solution, iterates=iterates, half_steps=halves)


def _finished(objective: Objective, scheme: Scheme, solution: Solution) -> Solution:
    solution = scheme.read(solution)
    return dataclasses.replace(solution, intercept=objective.intercept(solution.x))
