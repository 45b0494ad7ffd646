"""The lasso's path on some rows of a small table, straight from their Gram matrix.

Copying the rows into a loss, and checking it, would take each fold twice as long as its path does.
"""

from typing import Any

import jax
import numpy as np

from jaxprox._arrays import hosted
from jaxprox._jax.phases import fits_the_host
from jaxprox.penalties.l1 import L1
from jaxprox.sklearn import standardising
from jaxprox.sklearn.standardising import Scaling
from jaxprox.solvers.driver import Outcome
from jaxprox.solvers.methods.coordinate import tables, terms
from jaxprox.solvers.problem import MOST_STEPS, Settings


class Lassos:
    def __init__(self, X: np.ndarray, y: np.ndarray, strengths: np.ndarray, ridge: float) -> None:
        self.table, self.start, self.ridge = (
            np.c_[X, y],
            hosted(np.zeros(X.shape[1], X.dtype)),
            ridge,
        )
        self.limits = np.full(len(strengths), MOST_STEPS)
        self.parts = terms.taken_apart(L1(strengths), self.start, len(strengths))

    @staticmethod
    def serve(X: Any, n_strengths: int) -> bool:
        small = isinstance(X, np.ndarray) and tables.is_small(X.shape, n_strengths)
        return small and fits_the_host(X)

    @np.errstate(all="ignore")
    def path(
        self, index: np.ndarray, shares: np.ndarray, intercept: bool, standardize: bool, tol: float
    ) -> tuple[Outcome, Scaling] | None:
        """None if there is any doubt, as with a column that does not vary."""
        assert self.parts is not None
        products, means = tables.products(self.table[index].T, hosted(shares), intercept)
        factors, squares = np.ones(len(products)), products.diagonal()[:-1]
        if standardize:
            raw = squares if means is None else squares + means[:-1] ** 2
            factors[:-1] = standardising.factors(squares, raw, self.start.dtype)
        products *= factors * factors[:, None]
        problem = products, None if means is None else means * factors, len(index), self.ridge
        settings = Settings(np.float64(tol), self.limits, np.True_, True, proves=False)
        with jax.enable_x64(True):
            fits = tables.of_products(*problem, self.parts[0], self.start, settings)
        return None if fits is None else (fits, Scaling(np.zeros(len(squares)), factors[:-1]))
