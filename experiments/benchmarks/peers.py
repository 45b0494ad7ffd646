"""Other libraries' solvers, each set up for speed: Fortran order, no copies and no input checks.

Each takes a table and a tolerance, and returns a row of coefficients for each strength.
"""

import warnings
from collections.abc import Callable

import celer
import numpy as np
import scipy.sparse
from skglm import datafits, penalties, solvers
from sklearn.linear_model import LogisticRegression, lasso_path

from experiments.benchmarks.problems import GAMMA, Table

Solver = Callable[[Table, float], np.ndarray]


def laid_out(table: Table, dtype: str) -> Table:
    A, y, alphas = (a.astype(dtype) for a in table)
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csc_matrix(A)
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        return Table(A, y, alphas)
    return Table(np.asfortranarray(A), y, alphas)


def with_skglm(kind: str, table: Table, tol: float) -> np.ndarray:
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


def with_celer(kind: str, table: Table, tol: float) -> np.ndarray:
    logistic = kind == "logistic"
    alphas = table.alphas * len(table.y) if logistic else table.alphas
    problem = "logreg" if logistic else "lasso"
    with warnings.catch_warnings(action="ignore"):  # Too tight a tol is found by the comparison.
        return celer.celer_path(table.A, table.y, problem, alphas=alphas, tol=tol, use_PN=logistic)[
            1
        ].T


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
        options = {"precompute": False, "copy_X": False, "check_input": False}
        return lasso_path(A, y, alphas=alphas, tol=tol, max_iter=10**4, **options)[1].T
