"""Other libraries' solvers, each set up for speed: Fortran order, no copies and no input checks.

Each takes a table and a tolerance, and returns a row of coefficients for each strength.
"""

import warnings
from collections.abc import Callable
from typing import Any

import celer
import numpy as np
import scipy.sparse
from skglm import datafits, penalties, solvers
from skglm.utils.data import grp_converter
from sklearn.linear_model import LogisticRegression, lasso_path

from experiments.benchmarks.problems import GAMMA, GROUP, Table

Solver = Callable[[Table, float], np.ndarray]


def laid_out(table: Table, dtype: str) -> Table:
    A, y, alphas = (a.astype(dtype) for a in table)
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csc_matrix(A)
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        return Table(A, y, alphas)
    return Table(np.asfortranarray(A), y, alphas)


def with_skglm(kind: str, table: Table, tol: float) -> np.ndarray:
    if kind == "groups":
        return _groups_with_skglm(table, tol)
    solver = solvers.ProxNewton if kind == "logistic" else solvers.AndersonCD
    solver = solver(tol=tol, max_iter=1000, fit_intercept=False)
    datafit = datafits.Logistic() if kind == "logistic" else datafits.Quadratic()
    rows, x, fit = [], np.zeros(table.A.shape[1]), np.zeros(len(table.y))
    with warnings.catch_warnings(action="ignore"):  # numba's advice on skglm's own code.
        for alpha in table.alphas:
            penalty = penalties.MCPenalty(alpha, GAMMA) if kind == "MCP" else penalties.L1(alpha)
            x = solver.solve(table.A, table.y, datafit, penalty, x, fit)[0]
            rows.append(x.copy())
    return np.array(rows)


def _groups_with_skglm(table: Table, tol: float) -> np.ndarray:
    members, starts = grp_converter(GROUP, table.A.shape[1])
    penalty = penalties.WeightedGroupL2(table.alphas[0], np.ones(len(starts) - 1), starts, members)
    solver = solvers.GroupBCD(tol=tol, max_iter=1000, fit_intercept=False)
    with warnings.catch_warnings(action="ignore"):
        x = solver.solve(table.A, table.y, datafits.QuadraticGroup(starts, members), penalty)[0]
    return x[None]


def with_celer(kind: str, table: Table, tol: float) -> np.ndarray:
    logistic = kind == "logistic"
    alphas = table.alphas * len(table.y) if logistic else table.alphas
    problem = {"logistic": "logreg", "groups": "grouplasso"}.get(kind, "lasso")
    options = {"use_PN": logistic, "groups": GROUP if kind == "groups" else None}
    with warnings.catch_warnings(action="ignore"):  # Too tight a tol is found by the comparison.
        return celer.celer_path(table.A, table.y, problem, alphas=alphas, tol=tol, **options)[1].T


def with_sklearn(kind: str, table: Table, tol: float) -> np.ndarray:
    A, y, alphas = table
    with warnings.catch_warnings(action="ignore"):
        if kind == "logistic":
            strength, is_new = len(y) * alphas[0], "alpha" in LogisticRegression().get_params()
            model = LogisticRegression(
                **({"alpha": strength} if is_new else {"C": 1 / strength}),
                l1_ratio=1,
                solver="liblinear",
                fit_intercept=False,
                tol=tol,
                random_state=0,
            )
            return model.fit(A, y).coef_
        options: dict[str, Any] = {"precompute": False, "copy_X": False, "check_input": False}
        if len(alphas) > 1 and A.shape[0] > A.shape[1]:  # A tall path gains from a Gram matrix.
            options |= {"precompute": np.ascontiguousarray(A.T @ A), "Xy": y @ A}
        return lasso_path(A, y, alphas=alphas, tol=tol, max_iter=10**4, **options)[1].T
