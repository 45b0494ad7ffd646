"""Least squares on a small table, by one call of the kernel.

It is the first pass of `passes.py` without the bookkeeping, which would take several times as long
as the kernel does. Where that pass leaves any doubt, there is no result, and the passes decide.
"""

from typing import Any

import numpy as np

from jaxprox._jax.phases import Array
from jaxprox.linalg import gathered
from jaxprox.linalg.means import or_ones, shares_of
from jaxprox.linalg.padding import aligned, padded
from jaxprox.solvers.coordinate import inner, kernel, proof
from jaxprox.solvers.coordinate.model import EPS, NOISE
from jaxprox.solvers.coordinate.terms import Terms
from jaxprox.solvers.solution import Guarantee, Settings, Solution, default_tol

_SIZE = inner.CAPACITIES[0]
_MOST_ENTRIES = 2**20
_LEAST, _MOST = 1e-30, 1e30
"""Solutions of other sizes may not suit the user's precision."""


def applies(loss: Any, terms: Terms, x0: Array, settings: Settings, proves: bool) -> bool:
    """For a penalty of single entries."""
    (m, n), stages = loss.A.shape, np.size(settings.max_steps)
    small = n <= _SIZE and m * n <= _MOST_ENTRIES and stages <= kernel.most_stages(_SIZE)
    plain = loss._is_quadratic and x0.ndim == 1 and not hasattr(loss.A, "nse")
    staged = terms.lasso is not None and settings.default_start
    return plain and small and not staged and (m >= n or not proves)


def solved(loss: Any, terms: Terms, x0: Array, settings: Settings, proves: bool) -> Solution | None:
    """Its fields are NumPy's, and have a first axis for the stages."""
    dtype, (m, n), stages = x0.dtype, loss.A.shape, np.size(settings.max_steps)
    parts, precision = loss._parts(np.zeros(0)), float(np.finfo(dtype).eps)
    weights, table = parts["weights"], np.empty((n + 1, m))
    table[:n], table[n] = np.asarray(loss.A).T, np.asarray(loss.y)
    if loss.intercept:
        table, means = gathered.centred(table, shares_of(or_ones(weights, table[n])))
    table = table if weights is None else table * weights**0.5
    products, gram = table @ table.T, aligned((_SIZE, _SIZE), float, zeroed=True)
    gram[:n, :n], length, diagonal = products[:n, :n], products[n, n] ** 0.5, gram.diagonal()[:n]
    if parts["ridge"] is not None:
        gram[range(n), range(n)] += parts["ridge"]
    own, x0, tol = gram[:n, :n], np.asarray(x0, float), max(float(settings.tol), precision)
    if not diagonal.min() > 0:
        return None

    terms = terms.in_float64().changed(lambda a: padded(a, len(a), _SIZE))
    laid = inner.Laid(None, terms, n, np.False_, _SIZE)
    numbers = np.ravel(settings.max_steps)[0], 0, tol, 0, np.inf, length, precision
    task = kernel.Task(n, 0, stages, *numbers, settings.accelerate, True, False)
    model = inner.Quadratic(gram, diagonal, None, None, inner.first_credit(stages), True)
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

    bound = np.full(stages, np.inf)
    if proves:
        inverse, root = proof.whitening(own, eta, m, np.True_, n), diagonal**0.5
        squares, v = (inverse * inverse).sum(0), (x @ own - products[n, :n] + slope) @ inverse.T
        scale = (NOISE + m**0.5 * EPS) * (abs(x) @ root + length)
        errors = scale[:, None] * root[None] + precision * abs(slope) * (x != 0)
        bound = squares.sum() ** 0.5 * ((v * v).sum(1) ** 0.5 + (errors**2 @ squares) ** 0.5)
        if not bound.max() <= proof.LOOSE * max(tol, default_tol(dtype)) * sizes.max():
            return None
        bound += (precision / 2 + NOISE) * sizes
    return Solution(
        x.astype(dtype),
        np.zeros(stages, np.int32),
        report.steps.astype(np.int32),
        report.error.astype(dtype),
        guarantee=np.full(stages, Guarantee.GLOBAL if proves else Guarantee.STATIONARY, np.int32),
        error_bound=bound.astype(dtype),
        intercept=(means[n] - x @ means[:n]).astype(dtype) if loss.intercept else None,
    )
