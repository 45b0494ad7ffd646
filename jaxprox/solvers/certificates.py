"""Proves that the objective is convex, and bounds the distance to its minimiser.

Let v be a subgradient of the objective at z, H the loss's Hessian, and M = H - eta. If M is
positive definite, the minimiser is within |M^(-1/2) v| of z in the norm of M. A Cholesky factor of
M proves that and gives the norm. The factor of the support alone is cheaper and tighter, and is
enough if a move of that size cannot make a zero entry leave zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._jax.batching import mapped, when
from jaxprox._jax.reductions import sums
from jaxprox._linalg import Carry, noise
from jaxprox.penalties.base import Penalty
from jaxprox.solvers import krylov
from jaxprox.solvers.factors import Factor, blank_factor, distance, factorise
from jaxprox.solvers.problem import Problem
from jaxprox.solvers.subgradient import Subgradient, subgradient

_LARGEST_LOCAL = 256
_LOCAL_TRIES = 3
_REFUTING_STEPS = 32


class Certificate(NamedTuple):
    convex: Array
    bound: Array
    whole: Factor | None
    """The factor of all rows of a large, tall problem. A path keeps it from stage to stage."""


def blank(problem: Problem) -> Certificate:
    objective, whole = problem.objective, None
    if objective.largest_block > _LARGEST_LOCAL and objective.largest_block == len(
        objective.scales
    ):
        whole = blank_factor(problem, objective.largest_block)
    return Certificate(jnp.bool(False), jnp.full((), jnp.inf, problem.dtype), whole)


def certify(
    problem: Problem, x: Array, slope: Array, diagonal: Array, earlier: Certificate
) -> Certificate:
    """`-slope` is near a subgradient of the penalty at `x`. `diagonal` gives the loss's scales."""
    objective, eta = problem.objective, problem.eta
    nothing = blank(problem)._replace(whole=earlier.whole)
    if objective.rho is None:
        return nothing
    convex = possible = eta <= objective.rho
    if (
        objective.quadratic
        and objective.largest_block
        and objective.largest_block == len(objective.scales)
    ):
        possible = convex | (eta < jnp.inf)
        if nothing.whole is not None:
            possible &= ~_refuted(problem, x, possible & ~convex)

    def prove() -> Certificate:
        sub = subgradient(problem, x, slope, diagonal)
        found = nothing._replace(convex=convex)
        if objective.largest_block:
            found = _by_small_factors(problem, sub, found, possible)
        if found.whole is not None:
            found = _by_whole_factor(problem, sub, found, possible)
        bound = jnp.fmin(found.bound, _by_rho(problem, sub)) + sub.offset
        return found._replace(bound=jnp.where(found.convex & (bound >= 0), bound, jnp.inf))

    return when(possible, prove, nothing)


def _refuted(problem: Problem, x: Array, needed: Array) -> Array:
    """Whether a few products find negative curvature in M. That spares a factorisation."""
    model, eta = problem.model(x, 0 * x), problem.eta
    hessian = model.hessian(x)

    def matrix(v: Array) -> Array:
        return (hessian(v / model.root) - eta * v / model.root) / model.root

    limit, one = jnp.where(needed, _REFUTING_STEPS, 0), jnp.ones_like(eta)
    return (
        krylov.conjugate_gradients(matrix, noise(x, 0), one / 100, limit, jnp.inf * one).residual
        == jnp.inf
    )


def _by_rho(problem: Problem, sub: Subgradient) -> Array:
    rho = problem.objective.rho
    assert rho is not None
    bound = (sub.length + rho**0.5 * sub.residual_error) / (rho - problem.eta)
    return jnp.where(rho > problem.eta, bound, jnp.inf)


def _by_small_factors(
    problem: Problem, sub: Subgradient, found: Certificate, needed: Array
) -> Certificate:
    """Tries all rows if they are few. Then the support, with the rows near to joining it."""
    c, scales, penalty = problem.coordinates, problem.objective.scales, problem.penalty
    n, room = len(scales), min(problem.objective.largest_block, _LARGEST_LOCAL)
    separable = isinstance(penalty, Penalty) and penalty._separates_rows
    if room < n and not separable:
        return found

    def rows_with(marks: Array) -> Array:
        return marks.reshape(n, -1).any(1)

    def attempt(state: Carry) -> Carry:
        chosen, convex, best, tries = state
        inside, rows = (chosen, None) if room == n else lax.top_k(chosen.astype(jnp.float32), room)
        factor = factorise(problem, sub.z, rows, inside.astype(bool))
        bound, hessian_distance = distance(problem, sub, factor, rows)
        # At the minimiser on the chosen rows, the gradient of the others is known this well.
        slack = sub.steps * (
            jnp.abs(sub.v) + sub.entry_error + 2 * hessian_distance * jnp.sqrt(c.flat(scales))
        )
        joining = jnp.zeros(n, bool)
        if separable:
            moved = mapped(
                lambda u: problem.prox(u, sub.steps),
                jnp.stack([sub.half + slack, sub.half - slack]),
            )
            joining = rows_with((moved[0] != 0) | (moved[1] != 0)) & ~chosen
        n_joining, n_chosen, n_used = sums(joining, chosen, support)
        everything = (n_chosen == n) & (tries > _LOCAL_TRIES)
        convex |= everything & jnp.isfinite(factor.inverse[-1, -1])
        again = jnp.where(
            everything, convex & separable & (n_used < n), (n_joining > 0) & (bound < jnp.inf)
        )
        chosen = jnp.where(everything, support, chosen | joining)
        return (
            chosen,
            convex,
            jnp.where(n_joining == 0, jnp.fmin(best, bound), best),
            jnp.where(again, tries - 1, 0),
        )

    def worthwhile(state: Carry) -> Array:
        return (state[3] > 0) & (room == n or sums(state[0])[0] <= room)

    support = rows_with(sub.z != 0)
    tries = jnp.where(needed, jnp.int32(_LOCAL_TRIES + (room == n)), 0)
    _, convex, bound, _ = lax.while_loop(
        worthwhile, attempt, (support | (room == n), found.convex, found.bound, tries)
    )
    return found._replace(convex=convex, bound=bound)


def _by_whole_factor(
    problem: Problem, sub: Subgradient, found: Certificate, possible: Array
) -> Certificate:
    old = found.whole
    assert old is not None
    needed = possible & (~found.convex | (found.bound == jnp.inf))
    stale = (old.eta != problem.eta) | (not problem.objective.quadratic)

    def prove() -> Certificate:
        whole = when(needed & stale, lambda: factorise(problem, sub.z, None, None), old)
        bound = jnp.fmin(found.bound, distance(problem, sub, whole, None)[0])
        return Certificate(found.convex | jnp.isfinite(whole.inverse[-1, -1]), bound, whole)

    return when(needed, prove, found)
