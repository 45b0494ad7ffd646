"""Proves that the objective is convex, and bounds the distance to its minimiser.

Let v be a subgradient of the objective at z, H the loss's Hessian, and M = H - eta. If M is positive
definite, the minimiser is within |M^(-1/2) v| of z in the norm of M. A Cholesky factor of M proves
that and gives the norm. The factor of the support alone is cheaper and tighter, and is enough if a
move of that size cannot make a zero entry leave zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import when
from jaxprox._jax.factorise import in_turn
from jaxprox._linalg import matmul, noise, norm, weighted
from jaxprox.losses.interface import Block
from jaxprox.penalties import trees
from jaxprox.penalties.base import Penalty
from jaxprox.shrinkage.polar import row_norms
from jaxprox.solvers import krylov
from jaxprox.solvers.problem import Problem

_LARGEST_LOCAL = 256
_LOCAL_TRIES = 3
_REFUTING_STEPS = 32


class Factor(NamedTuple):
    """W with W^H W >= M^-1, in the rows that it covers. It is NaN if M may not be definite."""

    whitener: Array
    covered: Array
    leverage: Array
    """The curvature falls by exp(-leverage * t) at most, within a distance t in the norm of M."""
    eta: Array


class _Subgradient(NamedTuple):
    z: Array
    half: Array
    steps: Array
    offset: Array
    """A bound on the distance from x to the exact prox of `half`, of which z is the rounding."""
    v: Array
    entry_error: Array
    residual_error: Array


def no_factor(problem: Problem) -> Factor | None:
    """A stand-in for the factor of all rows, which a path keeps from one stage to the next."""
    objective = problem.objective
    if not objective.largest_block or objective.largest_block < len(objective.scales):
        return None
    return _blank(problem, objective.largest_block)


def certify(
    problem: Problem, x: Array, slope: Array, diagonal: Array, whole: Factor | None
) -> tuple[Array, Array, Factor | None]:
    """Whether the objective is convex, the error bound, and the factor of all rows.

    `-slope` is near a subgradient of the penalty at `x`, and `diagonal` gives the loss's scales.
    """
    objective, eta, inf = problem.objective, problem.eta, jnp.full((), jnp.inf, x.dtype)
    if objective.rho is None:
        return jnp.bool(False), inf, whole
    convex = eta <= objective.rho
    possible = convex
    if whole is not None and objective.quadratic:
        possible = convex | ((eta < jnp.inf) & ~_refuted(problem, x, ~convex & (eta < jnp.inf)))

    def bound() -> tuple[Array, Array, Factor | None]:
        sub = _subgradient(problem, x, slope, diagonal)
        best, factor, proved = _by_rho(problem, sub), whole, convex
        local = _on_support(problem, sub, possible) if _separates(problem) else inf
        if factor is not None:
            stale = (factor.eta != eta) | (not objective.quadratic)
            needed = possible & (~convex | (local == jnp.inf))
            factor = when(needed & stale, lambda: _factor(problem, sub.z, None, None), factor)
            proved |= needed & jnp.isfinite(factor.whitener[-1, -1])
            best = jnp.fmin(best, when(needed & proved, lambda: _on_all(problem, sub, factor), inf))
        return (
            proved,
            jnp.where(proved, jnp.fmin(jnp.fmin(best, local) + sub.offset, inf), inf),
            factor,
        )

    return when(possible, bound, (convex, inf, whole))


def _separates(problem: Problem) -> bool:
    penalty = problem.penalty
    return (
        bool(problem.objective.largest_block)
        and isinstance(penalty, Penalty)
        and penalty._separates_rows
    )


def _refuted(problem: Problem, x: Array, needed: Array) -> Array:
    """Whether a few products find a direction of negative curvature. That spares a factorisation."""
    model, eta = problem.model(x, 0 * x), problem.eta
    hessian = model.hessian(x)

    def matrix(v: Array) -> Array:
        return (hessian(v / model.root) - eta * v / model.root) / model.root

    limit, b = jnp.where(needed, _REFUTING_STEPS, 0), noise(x, 0)
    out = krylov.conjugate_gradients(matrix, b, 1e-2 + 0 * eta, limit, jnp.inf + 0 * eta)
    return out.residual == jnp.inf


def _subgradient(problem: Problem, x: Array, slope: Array, diagonal: Array) -> _Subgradient:
    c, scales = problem.coordinates, problem.positive(diagonal)
    # (half - z) / step keeps its digits only if the step is long enough to move x by its own size.
    balanced = jnp.clip(jnp.abs(slope / x), scales * problem.eps**0.5, scales)
    steps = problem.steps(
        jnp.maximum(jnp.where(jnp.isnan(balanced), scales, balanced), 2 * problem.eta)
    )

    def project(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        half = x + (state[0] - state[1])
        return half, problem.prox(half, steps)

    half, z = lax.fori_loop(0, 2, project, (-steps * slope, jnp.zeros_like(x)))
    inexact = c.flat(trees.prox_error_bound(problem.penalty, c.tree(half), c.real_tree(steps)))
    error = 4 * problem.eps * c.flat(jax.tree.map(jnp.abs, c.tree(half))) + inexact
    blur = jnp.where(z == 0, inexact, error)
    loss = problem.objective.rounding(c.tree(z), c.real_tree(blur))
    v = c.flat(loss.gradient) + (half - z) / steps
    entry_error = c.flat(loss.entries) + error / steps
    return _Subgradient(z, half, steps, norm(x - z) + norm(blur), v, entry_error, loss.residual)


def _by_rho(problem: Problem, sub: _Subgradient) -> Array:
    rho = problem.objective.rho
    assert rho is not None
    bound = (norm(sub.v) + norm(sub.entry_error) + rho**0.5 * sub.residual_error) / (
        rho - problem.eta
    )
    return jnp.where(rho > problem.eta, bound, jnp.inf)


def _on_all(problem: Problem, sub: _Subgradient, factor: Factor) -> Array:
    ignored = weighted(~factor.covered, problem.coordinates.tree(sub.v))
    return jnp.where((ignored != 0).any(), jnp.inf, _distance(problem, sub, factor, None)[0])


def _on_support(problem: Problem, sub: _Subgradient, needed: Array) -> Array:
    """The bound from the support, widened by the rows that are too near to joining it."""
    c, scales = problem.coordinates, problem.objective.scales
    n, room = len(scales), min(problem.objective.largest_block, _LARGEST_LOCAL)

    def rows_with(marks: Array) -> Array:
        return marks.reshape(n, -1).any(1)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        chosen, _, tries = state
        inside, rows = (chosen, None) if room == n else lax.top_k(chosen.astype(jnp.float32), room)
        factor = _factor(problem, sub.z, rows, inside.astype(bool))
        bound, drift = _distance(problem, sub, factor, rows)
        # The other rows' gradient is known this well at the minimiser on the chosen ones.
        slack = sub.steps * (
            jnp.abs(sub.v) + sub.entry_error + 2 * drift * jnp.sqrt(c.flat(scales))
        )
        outward = jnp.where(sub.half < 0, -slack, slack)
        moved = jax.vmap(lambda u: problem.prox(u, sub.steps))(
            jnp.stack([sub.half + outward, sub.half - outward])
        )
        joining = rows_with((moved != 0).any(0)) & ~chosen
        dead = rows_with((c.flat(scales) == 0) & (sub.v != 0)).any()
        bound = jnp.where(dead, jnp.inf, bound)
        tries = jnp.where(joining.any() & (bound < jnp.inf), tries - 1, 0)
        return chosen | joining, jnp.where(joining.any(), jnp.inf, bound), tries

    def worthwhile(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] > 0) & (state[0].sum(dtype=jnp.int32) <= room)

    tries = jnp.where(needed, jnp.int32(_LOCAL_TRIES), 0)
    return lax.while_loop(
        worthwhile, attempt, (rows_with(sub.z != 0), jnp.inf + 0 * sub.offset, tries)
    )[1]


def _blank(problem: Problem, size: int) -> Factor:
    nan, dtype = (
        jnp.full((), jnp.nan, problem.dtype),
        problem.coordinates.tree(jnp.zeros(problem.coordinates.size)).dtype,
    )
    return Factor(jnp.zeros((size, size), dtype), jnp.zeros(size, bool), nan, nan)


def _factor(problem: Problem, z: Array, rows: Array | None, inside: Array | None) -> Factor:
    block: Block = problem.objective.block(problem.coordinates.tree(z), rows)
    # A column of zeros is coupled to no other, and does not make a convex objective less so.
    covered = (block.norms != 0) | (problem.eta > 0)
    covered = covered if inside is None else covered & inside
    per_norm = jnp.where(covered, 1 / block.norms, 0)
    unit = weighted(per_norm, weighted(per_norm, block.hessian).T).T
    size = jnp.abs(unit).sum(1).max()
    rounding = (4 + (block.n_terms + len(unit)) ** 0.5 / 4) * problem.eps * size
    shift = jnp.where(covered, -rounding - problem.eta * per_norm**2, 1)
    root = in_turn(
        lax.linalg.cholesky, unit + jnp.diag(shift).astype(unit.dtype), symmetrize_input=False
    )
    identity = jnp.diag(covered).astype(unit.dtype)

    def invert() -> Array:
        return in_turn(lax.linalg.triangular_solve, root, identity, left_side=True, lower=True)

    inverse = when(jnp.isfinite(root[-1, -1]), invert, root)
    return Factor(
        weighted(per_norm, inverse.T).T, covered, block.leverage * norm(inverse), problem.eta
    )


def _distance(
    problem: Problem, sub: _Subgradient, factor: Factor, rows: Array | None
) -> tuple[Array, Array]:
    """Bounds on the distance from z to the minimiser on `rows`: Euclidean, and in the norm of H."""
    c, W = problem.coordinates, factor.whitener
    v, error = c.tree(sub.v), c.real_tree(sub.entry_error)
    if rows is not None:
        v, error = v[rows], error[rows]
    columns = row_norms(W.T)
    stretch = norm(columns)
    widening = jnp.sqrt(1 + problem.eta * stretch * stretch)
    length = norm(matmul(W, v)) + norm(weighted(columns, error)) + widening * sub.residual_error
    fall = factor.leverage * length
    length = jnp.where(fall < 0.5, length / (1 - fall), jnp.inf)
    return jnp.where(stretch == 0, 0, stretch * length), widening * length
