"""Least squares on a small table, by one call of the kernel.

It is the first pass of `passes.py` without the bookkeeping, which would take several times as long
as the kernel does. Where that pass leaves any doubt, there is no result, and the passes decide.
"""

import numpy as np
from jax import Array

from jaxprox._arrays import FALSE, TRUE, hosted, int32
from jaxprox.linalg import gathered
from jaxprox.linalg.means import or_ones, shares_of
from jaxprox.linalg.padding import aligned, padded
from jaxprox.solvers.bounds import Certificate
from jaxprox.solvers.driver import Outcome
from jaxprox.solvers.methods.coordinate import inner, kernel, proof
from jaxprox.solvers.methods.coordinate.model import EPS, NOISE
from jaxprox.solvers.methods.coordinate.terms import Terms
from jaxprox.solvers.problem import Problem, Settings
from jaxprox.solvers.solution import Status, default_tol

_SIZE = inner.CAPACITIES[0]
_MOST_ENTRIES = 2**20
_LEAST, _MOST = 1e-30, 1e30
"""Solutions of other sizes may not suit the user's precision."""


def is_small(shape: tuple[int, ...], stages: int) -> bool:
    m, n = shape
    return n <= _SIZE and m * n <= _MOST_ENTRIES and stages <= kernel.most_stages(_SIZE)


def solved(problem: Problem, terms: Terms) -> Outcome | None:
    """For a penalty of single entries. The fields are NumPy's, with an axis for the stages."""
    loss, _, x0, settings, *_ = problem
    (m, n), staged = loss.A.shape, terms.lasso is not None and settings.default_start
    plain = loss._is_quadratic and x0.ndim == 1 and not hasattr(loss.A, "nse") and not staged
    if not (
        plain and is_small((m, n), np.size(settings.max_steps)) and (m >= n or not settings.proves)
    ):
        return None
    parts, table = loss._parts(np.zeros(0)), np.empty((n + 1, m))
    table[:n], table[n] = np.asarray(loss.A).T, np.asarray(loss.y)
    sums = products(hosted(table), parts["weights"], loss.intercept)
    return of_products(*sums, m, parts["ridge"], terms, x0, settings)


def products(table: Array, weights: Array | None, intercept: bool) -> tuple[Array, Array | None]:
    """Those of the table's rows, which are the columns of A and then y. Also their means."""
    means = None
    if intercept:
        table, means = gathered.centred(table, shares_of(or_ones(weights, table[-1])))
    table = table if weights is None else table * weights**0.5
    return table @ table.T, means


def _residuals(products: Array, x: Array) -> Array:
    return (
        abs(((x @ products[:-1, :-1] - 2 * products[-1, :-1]) * x).sum(1) + products[-1, -1]) ** 0.5
    )


def of_products(
    products: Array,
    means: Array | None,
    m: int,
    ridge: Array | float | None,
    terms: Terms,
    x0: Array,
    settings: Settings,
) -> Outcome | None:
    """JAX must allow float64."""
    dtype, n, stages = x0.dtype, len(x0), np.size(settings.max_steps)
    precision, gram = float(np.finfo(dtype).eps), aligned((_SIZE, _SIZE), float, zeroed=True)
    gram[:n, :n], length, diagonal = products[:n, :n], products[n, n] ** 0.5, gram.diagonal()[:n]
    if ridge:
        gram[range(n), range(n)] += ridge
    own, x0, tol = gram[:n, :n], hosted(np.asarray(x0, float)), max(float(settings.tol), precision)
    if not diagonal.min() > 0:
        return None

    terms = terms.in_float64().changed(lambda a: padded(a, len(a), _SIZE))
    laid = inner.Laid(None, terms, int32(n), FALSE, _SIZE)
    numbers = np.ravel(settings.max_steps)[0], 0, tol, 0, np.inf, length, precision
    task = kernel.Task(n, 0, stages, *numbers, settings.accelerate, True, False)
    model = inner.Quadratic(gram, diagonal, None, None, inner.first_credit(stages, True), True)
    for _ in range(2):  # Sweeps alone pause where a factor would be quicker.
        vectors = x0, own @ x0 - products[n, :n], diagonal
        (x, slope, report, _), model = inner.solve(model, laid, vectors, task)
        if stages > 1 or not report.paused[0]:
            break
        x0, task = x[0], task._replace(steps=report.steps[0])
    sizes, eta = report.raw_size, report.eta[0]
    sure = (report.error + report.rounding <= tol) & (report.copies == 0) & (report.eta == eta)
    if len(x) < stages or not (sure & (sizes < _MOST) & ((sizes > _LEAST) | ~x.any(1))).all():
        return None

    bound = hosted(np.full(stages, np.inf))
    if settings.proves:
        inverse, root = proof.whitening(own, eta, m, TRUE), diagonal**0.5
        squares, v = (inverse * inverse).sum(0), (x @ own - products[n, :n] + slope) @ inverse.T
        terms_summed, residual = abs(x) @ root + length, _residuals(products, x)
        scale = (NOISE + m**0.5 * EPS) * terms_summed + 2 * precision / m**0.5 * residual
        errors = scale[:, None] * root[None] + precision * abs(slope) * (x != 0)
        norm, of_data = squares.sum() ** 0.5, precision / 2 * terms_summed
        of_data *= (1 + eta * norm * norm) ** 0.5
        bound = norm * ((v * v).sum(1) ** 0.5 + (errors**2 @ squares) ** 0.5 + of_data)
        if not bound.max() <= proof.LOOSE * max(tol, default_tol(dtype)) * sizes.max():
            return None
        bound += (precision / 2 + NOISE) * sizes
    if settings.progress is not None:
        settings.progress(stages)
    return Outcome(
        x.astype(dtype),
        hosted(np.full(stages, Status.CONVERGED.value, np.int32)),
        report.steps.astype(np.int32),
        report.error.astype(dtype),
        proof=Certificate(hosted(np.full(stages, settings.proves)), bound.astype(dtype)),
        intercept=None if means is None else (means[n] - x @ means[:n]).astype(dtype),
    )
