"""Chooses a penalty's strength by cross-validation along its path, as glmnet does."""

import abc
import functools
import gc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from tqdm import tqdm

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.losses.linear import LinearLoss
from jaxprox.penalties.base import Penalty
from jaxprox.sklearn import standardising
from jaxprox.sklearn.linear import LinearModel, in_precision_of, require_finite
from jaxprox.sklearn.small import Lassos
from jaxprox.sklearn.standardising import Scaling
from jaxprox.solvers.driver import Outcome
from jaxprox.solvers.minimize import minimize
from jaxprox.solvers.path import along, default_values
from jaxprox.solvers.solution import Solution

_PATH_TOL = 1e-2
"""The Newton step that meets it leaves far less. The final fit has the usual tolerance."""
_QUIET_SECONDS = 5.0
_BLOCK = 2**20
"""The entries of held-out rows that are copied at one time."""


class Rows(NamedTuple):
    X: Any
    y: np.ndarray
    weights: np.ndarray

    def counted(self, index: ArrayLike) -> np.ndarray:
        """The positions of those of some rows that have weight."""
        index = np.arange(len(self.y))[index]
        return index[self.weights[index] > 0]

    def shares(self, index: np.ndarray) -> np.ndarray:
        return self.weights[index] / self.weights[index].sum(dtype=float)


class Path(NamedTuple):
    """In the units of X, with a first axis for the strengths."""

    coefs: np.ndarray
    intercepts: np.ndarray
    statuses: np.ndarray


class CrossValidated(LinearModel, abc.ABC):
    penalty: Callable[[Any], Penalty]
    strengths: ArrayLike | None
    n_strengths: int
    cv: Any
    standardize: bool
    fit_intercept: bool
    one_standard_error: bool
    progress: bool | None

    @abc.abstractmethod
    def _loss(self, X: Any, y: np.ndarray, **options: Any) -> LinearLoss: ...

    @abc.abstractmethod
    def _errors(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """That of each held-out row, at each strength. `y` is a column."""

    def _check_fold(self, y: np.ndarray, number: int) -> None:
        """Raises unless a fold can be fitted to these targets."""

    def _select(self, rows: Rows, labels: np.ndarray, groups: ArrayLike | None) -> None:
        """`labels` are the targets that the splitter sees."""
        self._check_parameters()
        folds = self._folds(rows, labels, groups)
        if scipy.sparse.issparse(rows.X):
            rows = rows._replace(X=scipy.sparse.csr_array(rows.X))
        everything = rows.counted(slice(None))
        with in_precision_of(rows.X):
            self.strengths_, start = self._strengths(rows, everything)
            total = len(self.strengths_) * (len(folds) + 1)
            with _bar(total, self.progress) as bar:
                follow = functools.partial(self._path, rows, self._lassos(rows), start, bar)
                held_out = [self._held_out(rows, follow(train)[0], test) for train, test in folds]
                self.cv_errors_, statuses = (np.stack(a, 1) for a in zip(*held_out, strict=True))
                best = self._best([rows.weights[test].sum(dtype=float) for _, test in folds])
                path, x = follow(everything, best)
            loss, scaling = self._problem(rows, everything)
            fit = jax.device_get(minimize(loss, self.penalty(self.strengths_[best]), x))
        self.strength_ = float(self.strengths_[best])
        path.coefs[best], path.intercepts[best] = _in_units(scaling, fit)
        self.coef_path_, self.intercept_path_ = path.coefs, path.intercepts
        self.coef_, self.intercept_ = path.coefs[best].copy(), path.intercepts[best].copy()
        self.support_ = np.atleast_2d(self.coef_).any(0)
        self._warn_unless_converged(fit.status, depth=4)
        if len(failed := np.extract(*2 * [np.c_[statuses, path.statuses]])):
            where = f", in {len(failed)} of its {total} fits along the paths,"
            self._warn_unless_converged(np.bincount(failed).argmax(), where, 4)

    def _check_parameters(self) -> None:
        try:
            self.penalty(np.float64(1))
        except TypeError as error:
            raise TypeError(
                f"penalty must be a function of the strength, got {_inputs.show(self.penalty)}; "
                "for example jp.L1, or functools.partial(jp.MCP, gamma=3.0)."
            ) from error
        for name in "standardize", "fit_intercept", "one_standard_error":
            _inputs.flag(getattr(self, name), name)

    def _folds(self, rows: Rows, labels: np.ndarray, groups: Any) -> list[tuple[np.ndarray, ...]]:
        splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
        splits = splitter.split(rows.X, labels, *([] if groups is None else [groups]))
        folds = [tuple(map(rows.counted, split)) for split in splits]
        if not (all(len(train) for train, _ in folds) and any(len(test) for _, test in folds)):
            raise ValueError(
                "cv must give folds that have rows of weight above zero to train and to test on; "
                "check cv and sample_weight. A generator of splits serves only once."
            )
        for number, (train, _) in enumerate(folds):
            self._check_fold(rows.y[train], number)
        return folds

    def _problem(self, rows: Rows, index: np.ndarray) -> tuple[LinearLoss, Scaling]:
        """The loss is a mean over those rows."""
        gc.collect(0)  # JAX lets go of the last fold's copy only at a collection.
        shares, intercept = rows.shares(index), bool(self.fit_intercept)
        X, scaling = standardising.rows_of(rows.X, index, shares, intercept, self.standardize)
        y = rows.y[index].astype(X.dtype)
        return self._loss(X, y, intercept=intercept, weights=shares), scaling

    def _strengths(self, rows: Rows, everything: np.ndarray) -> tuple[np.ndarray, Any]:
        """From the strongest down, and the start of each path."""
        if self.strengths is not None:
            given = _inputs.checked(self.strengths, "strengths", NONNEGATIVE)
            if np.ndim(given) != 1 or not len(given):
                raise ValueError(
                    f"strengths must be a list of numbers, got {_inputs.show(self.strengths)}; for "
                    "a count, pass n_strengths."
                )
            return np.sort(np.asarray(given, float))[::-1], None
        count = _inputs.integer(self.n_strengths, "n_strengths", 1)
        loss, _ = self._problem(rows, everything)
        values, start = default_values(loss, self.penalty, None, count, None, minimize)
        return np.asarray(values, float), start

    def _lassos(self, rows: Rows) -> Lassos | None:
        """A quicker way to the paths, if there is one."""
        return None

    def _path(
        self,
        rows: Rows,
        lassos: Lassos | None,
        start: Any,
        bar: "tqdm[Any]",
        index: np.ndarray,
        wanted: int = 0,
    ) -> tuple[Path, np.ndarray]:
        """Also the solver's own x at the `wanted` strength."""
        flags = bool(self.fit_intercept), self.standardize
        fits: Solution | Outcome
        if found := lassos and lassos.path(index, rows.shares(index), *flags, _PATH_TOL):
            fits, scaling = found
            bar.update(len(fits.x))
        else:
            loss, scaling = self._problem(rows, index)
            options: Any = {"tol": _PATH_TOL, "proves": False, "progress": bar.update}
            fits = jax.device_get(along(loss, self.penalty, self.strengths_, start, **options))
            require_finite(fits.status, loss.A)
        path = Path(*_in_units(scaling, fits, 1), np.asarray(fits.status))
        return path, np.array(fits.x[wanted])

    def _held_out(self, rows: Rows, path: Path, test: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean error and the status at each strength."""
        if not len(test):
            return np.full(len(path.coefs), np.nan), path.statuses
        errors, total = np.zeros(len(path.coefs)), rows.weights[test].sum(dtype=float)
        row_size = max(rows.X.size / len(rows.y), path.intercepts.size)
        for block in np.array_split(test, min(int(len(test) * row_size / _BLOCK) + 1, len(test))):
            X, y, shares = rows.X[block], rows.y[block], rows.weights[block] / total
            products = X @ path.coefs.reshape(-1, X.shape[1]).T
            scores = products.reshape(len(y), *path.intercepts.shape) + path.intercepts
            with np.errstate(over="ignore"):
                errors += shares @ self._errors(y[:, None], scores.astype(float))
        return errors, path.statuses

    def _best(self, weights: list[float]) -> int:
        """Each fold counts by the weight of its held-out rows."""
        errors, shares = self.cv_errors_[:, np.greater(weights, 0)], np.extract(weights, weights)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = self.cv_mean_ = np.average(errors, 1, shares)
            variance = np.average((errors - mean[:, None]) ** 2, 1, shares)
        self.cv_standard_error_ = (variance / max(len(shares) - 1, 1)) ** 0.5
        best = int(np.where(np.isnan(mean), np.inf, mean).argmin())
        if not self.one_standard_error:
            return best
        return int(np.argmax(mean <= mean[best] + self.cv_standard_error_[best]))


def _in_units(
    scaling: Scaling, fit: Solution | Outcome, axis: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """`axis` is that of the features."""
    return scaling.undone(
        np.moveaxis(np.asarray(fit.x), axis, -1), 0 if fit.intercept is None else fit.intercept
    )


def _bar(total: int, progress: bool | None) -> "tqdm[Any]":
    hidden = progress is not None and not _inputs.flag(progress, "progress")
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(total=total, unit="fit", disable=hidden, delay=delay, leave=False)
