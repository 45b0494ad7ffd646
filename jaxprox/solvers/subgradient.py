"""A short subgradient of the objective near a solution, with bounds on its rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.reductions import norms
from jaxprox.penalties import trees
from jaxprox.solvers.problem import Problem


class Subgradient(NamedTuple):
    z: Array
    """The prox of `half` at `steps`, so that (half - z) / steps is a subgradient of the penalty."""
    half: Array
    steps: Array
    offset: Array
    """A bound on the distance from x to the exact prox, of which z is the rounding."""
    v: Array
    entry_error: Array
    length: Array
    """A bound on that of v, with its entries' errors."""
    residual_error: Array
    """As in the loss's `Rounding`."""


def subgradient(problem: Problem, x: Array, slope: Array, diagonal: Array) -> Subgradient:
    """`-slope` is near a subgradient of the penalty at `x`. `diagonal` gives the loss's scales."""
    c, scales = problem.coordinates, problem.positive(diagonal)
    # (half - z) / step keeps its digits only if the step is long enough to move x by its own size.
    balanced = jnp.fmax(jnp.fmin(jnp.abs(slope / x), scales), scales * problem.eps**0.5)
    steps = problem.steps(jnp.maximum(balanced, 2 * problem.eta))

    def project(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        half = x + (state[0] - state[1])
        return half, problem.prox(half, steps)

    half, z = lax.fori_loop(0, 2, project, (-steps * slope, jnp.zeros_like(x)))
    inexact = c.flat(trees.prox_error_bound(problem.penalty, c.tree(half), c.real_tree(steps)))
    error = 4 * problem.eps * c.flat(jax.tree.map(jnp.abs, c.tree(half))) + inexact
    z_error = jnp.where(z == 0, inexact, error)
    loss = problem.objective.rounding(c.tree(z), c.real_tree(z_error))
    v, entry_error = (
        c.flat(loss.gradient) + (half - z) / steps,
        c.flat(loss.entries) + error / steps,
    )
    offset, length = norms(jnp.abs(x - z) + z_error, jnp.abs(v) + entry_error)
    return Subgradient(z, half, steps, offset, v, entry_error, length, loss.residual)
