"""The duality gap of a split problem, and the bound on the error that follows from it.

Take any z, and a subgradient y of the penalty g there. Let v = grad loss(x) + L^T y, and let
G = g(L x) - g(z) - y^T (L x - z). If the objective curves by at least a matrix M, the gap is
G + |v|^2 / 2, in the norm of M^-1, and x is within |v| + sqrt(G) of the minimiser in the norm of M.
A weakly convex penalty first borrows its curvature from the loss.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, matmul, norm, peak, plus_diagonal
from jaxprox._jax.phases import when
from jaxprox.linalg import cholesky, diagonals, spectra
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.methods.splitting.metric import Metric
from jaxprox.solvers.methods.splitting.split import Iterate, Split
from jaxprox.solvers.solution import RUNNING, Status, tolerable

_ROUNDINGS, _AMPLE = 8, 64


class _Gap(NamedTuple):
    of_penalty: Array
    """G, for each array of z."""
    values: Array
    v: Array
    residual: Array


def confirmed(status: Array, problem: Split, metric: Metric, p: Iterate, tol: Array) -> Array:
    """Short moves can be a slow crawl, so a solver runs on until the gap agrees with them."""
    claimed = status == Status.CONVERGED.value
    refuted = when(claimed, lambda: ~_is_closed(problem, metric, p, tol), FALSE)
    return problem.xp.where(refuted, RUNNING, status)


def _is_closed(problem: Split, metric: Metric, p: Iterate, tol: Array) -> Array:
    """Whether the gap is a small share of the objective.

    A constraint or a penalty that jumps has no finite gap, and is judged by its residual alone.
    """
    xp = problem.xp
    at = problem.expand(p.x)
    gradient = problem.coordinates.flat(at.gradient)
    norms, tol = metric.norms(p.x, gradient), tolerable(tol)
    # Where the penalty holds x at its baseline, only that point is free of rounding.
    x = xp.where(norms.of_move(p.x) <= tol, 0, p.x)
    z, y = _subgradient(problem, metric, p)
    gap = _gap(problem.tamed(metric.reach), x, z, y, gradient)
    counted = xp.isfinite(gap.of_penalty) & (problem.etas < np.inf)
    of_penalty, value = (xp.where(counted, xp.abs(a), 0).sum() for a in gap[:2])
    # A strength far above the multiplier's has the same solution as one a little above it.
    of_penalty = xp.minimum(of_penalty, _AMPLE * peak(y) * abs(gap.residual).sum())
    root = xp.hypot(of_penalty**0.5, norm(gap.v / norms.root))
    objective = xp.hypot(value**0.5, at.residual)
    exact = (of_penalty == 0) | (objective <= _ROUNDINGS**2 * problem.eps * norms.size)
    closed = exact | (root <= _share_of_objective(tol) ** 0.5 * objective)
    if not problem.penalised.traits.may_constrain:
        return closed
    allowed = xp.hypot(_share_of_objective(tol) ** 0.5 * objective, problem.eps**0.5 * norms.size)
    return closed & _meets_constraints(problem, p, tol, allowed)


def _meets_constraints(problem: Split, p: Iterate, tol: Array, allowed: Array) -> Array:
    """Those that x = 0 breaks may have no solution. The multiplier then grows, and x drifts.

    So their residual must be small beside z, and the root of its price within what is `allowed`.
    """
    origin, residual = problem.transform(0 * p.x), problem.transform(p.x) - p.z
    pairs = zip(*map(problem.parts, (residual, p.z - origin, p.y)), strict=True)
    met = [(norm(r) <= tol * norm(z)) & (abs((y * r).sum()) ** 0.5 <= allowed) for r, z, y in pairs]
    return ((problem.values(origin) < np.inf) | problem.xp.stack(met)).all()


def _share_of_objective(tol: Array) -> Array:
    """The gap is of first order in the residual L x - z, and sums it over every entry."""
    return tol**0.75


def certify(problem: Split, metric: Metric, p: Iterate) -> Certificate:
    """Without convexity the iterates need not settle, so only convergence says anything."""
    xp = problem.xp
    objective, eta = problem.objective, problem.penalised.eta
    inf = xp.full((), np.inf, problem.dtype)
    converged = p.status == Status.CONVERGED.value
    if objective.rho is None:
        return Certificate(FALSE, inf, converged)
    z, y = _subgradient(problem, metric, p)
    x = _feasible(problem, p.x, z)
    at = problem.expand(x)
    gap = _gap(problem, x, z, y, problem.coordinates.flat(at.gradient))
    root, rounding = xp.sqrt(metric.curvature), _ROUNDINGS * problem.eps
    excess = xp.sqrt(xp.abs(gap.of_penalty).sum() + rounding * xp.abs(gap.values).sum())
    size = xp.abs(x) + xp.abs(problem.level)
    error = rounding * (norm(root * size) + at.residual + norm(y / xp.sqrt(metric.weights)))
    hessian, rho = problem.hessian(x), objective.rho
    if objective.quadratic:
        h, is_diagonal = diagonals.if_diagonal(hessian, x)
        rho = xp.where(is_diagonal, xp.maximum(rho, h.min()), rho)

    def concavity(v: Array) -> Array:
        return problem.adjoint(problem.for_each_entry(problem.etas) * problem.times(v))

    def by_modulus(modulus: Array) -> tuple[Array, Array]:
        bound = (norm(gap.v) + error * root.max()) / modulus + excess / xp.sqrt(modulus)
        return modulus >= 0, xp.where(modulus > 0, bound, inf)

    def by_factor() -> tuple[Array, Array]:
        loss = hessian if objective.quadratic else lambda v: rho * v
        M = cholesky.from_products(lambda v: (loss(v / root) - concavity(v / root)) / root, x)
        W = cholesky.inverse_factor(plus_diagonal((M + M.T) / 2, -rounding * norm(M)))
        bound = norm(W / root[None]) * (norm(matmul(W, gap.v / root)) + error * norm(W) + excess)
        return xp.isfinite(W[-1, -1]), bound

    def by_spectra() -> tuple[Array, Array]:
        least = xp.maximum(objective.least_curvature(), rho)
        return by_modulus(least - spectra.upper_bound(concavity, x))

    most = 4 * problem.like.ndim if problem.differences else inf
    convex, bound = by_modulus(rho - xp.where(eta == 0, 0, eta * most))
    possible = (rho > 0) | (objective.quadratic and (problem.is_dense or problem.has_dense_matrix))
    needed = possible & (eta < inf) & (~convex | (problem.is_dense & (bound == inf)))
    found = when(needed, by_factor if problem.is_dense else by_spectra, (convex, bound))
    bound = xp.fmin(bound, found[1]) + norm(x - p.x) + problem.eps * norm(size)
    convex |= found[0]
    return Certificate(convex, xp.where(xp.isnan(bound), inf, bound), convex | converged)


def _subgradient(problem: Split, metric: Metric, p: Iterate) -> tuple[Array, Array]:
    """z and y, as the prox makes them agree. A stiff coupling would magnify its rounding."""
    couplings = metric.couplings(problem, problem.xp.ones_like(problem.etas))
    u = p.z + p.y / couplings
    z = problem.penalised.prox(u, 1 / couplings)
    return z, couplings * (u - z)


def _gap(problem: Split, x: Array, z: Array, y: Array, gradient: Array) -> _Gap:
    xp = problem.xp
    image = problem.transform(x)
    at_image, at_z = problem.values(image), problem.values(z)
    residual, etas = image - z, xp.where(problem.etas < np.inf, problem.etas, 0)
    borrowed = problem.for_each_entry(etas) * residual
    linear = xp.stack([part.sum() for part in problem.parts((y - borrowed / 2) * residual)])
    return _Gap(at_image - at_z - linear, at_z, gradient + problem.adjoint(y - borrowed), residual)


def _feasible(problem: Split, x: Array, z: Array) -> Array:
    """If x breaks a constraint on x itself, the array of z that stands for it does not."""
    if all(len(part) != len(x) for part in problem.parts(z)):
        return x
    for part, value in zip(problem.parts(z), problem.values(problem.transform(x)), strict=True):
        x = problem.xp.where(value == np.inf, part, x) if len(part) == len(x) else x
    return x
