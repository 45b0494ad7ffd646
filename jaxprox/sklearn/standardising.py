"""Some rows of a table with columns of unit variance, and coefficients back in its own units."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

_ROUNDINGS = 4


class Scaling(NamedTuple):
    shifts: np.ndarray
    factors: np.ndarray

    def undone(self, x: np.ndarray, intercept: Any) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept. x has the features last."""
        coef = x * self.factors
        return coef.astype(x.dtype), np.asarray(
            intercept - coef @ self.shifts, np.result_type(x, intercept)
        )


def rows_of(
    X: Any, rows: np.ndarray, shares: np.ndarray, intercept: bool, standardize: bool
) -> tuple[Any, Scaling]:
    """One copy. Without an intercept, it is the mean square of each column that becomes 1.

    `shares` are the weights of those rows, and add up to 1.
    """
    X, n = X[rows], X.shape[1]
    if not standardize:
        return X, Scaling(np.zeros(n), np.ones(n))
    shifts, rounding = np.zeros(n, X.dtype), 0.0
    if is_sparse := scipy.sparse.issparse(X):
        X.sum_duplicates()
        means, squares = shares @ X, shares @ X.astype(float).power(2)
        rounding = len(rows) * float(np.finfo(float).eps)
    else:
        if intercept:
            shifts = np.einsum("i,ij->j", shares, X).astype(X.dtype)
            X -= shifts
        means, squares = np.einsum("i,ij->j", shares, X), np.einsum("i,ij,ij->j", shares, X, X)
    if not np.isfinite(squares).all():
        raise ValueError(f"X is out of the range of {X.dtype}; rescale it.")
    variances, squares = squares - intercept * means**2, squares + shifts.astype(float) ** 2
    scaling = Scaling(shifts.astype(float), factors(variances, squares, X.dtype, rounding))
    if is_sparse:
        X.data *= scaling.factors[X.indices]
    else:
        X *= scaling.factors
    return X, scaling


def factors(variances: Any, squares: Any, dtype: np.dtype, rounding: float = 0) -> np.ndarray:
    """That of a column is 0 if it varies only within its rounding."""
    varies = variances > max(rounding, (_ROUNDINGS * float(np.finfo(dtype).eps)) ** 2) * squares
    return varies / np.where(varies, variances, 1) ** 0.5
