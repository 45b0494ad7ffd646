"""Chooses a penalty's strength by cross-validation along its path, as glmnet does."""

import abc
import contextlib
import copy
import functools
import gc
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import scipy.sparse
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from tqdm import tqdm

from jaxprox import _inputs
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.losses.linear import LinearLoss
from jaxprox.penalties.base import Penalty
from jaxprox.sklearn import standardising
from jaxprox.sklearn.curves import Curves, HeldOut
from jaxprox.sklearn.linear import LinearModel, in_precision_of, require_finite
from jaxprox.sklearn.small import Lassos
from jaxprox.sklearn.standardising import Scaling
from jaxprox.solvers.driver import Outcome
from jaxprox.solvers.minimize import minimize
from jaxprox.solvers.path import along, default_values
from jaxprox.solvers.solution import Solution

_PATH_TOL = 1e-2
"""The Newton step that meets it leaves far less. The final fit has the usual tolerance."""
_EXTENSION, _LEAST_RATIO = 0.1, 2e-8
"""How far the default strengths fall at each extension, and in all."""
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


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    weights: np.ndarray
    """Those of all the rows, in training."""

    @property
    def shares(self) -> np.ndarray:
        return self.weights[self.train] / self.weights[self.train].sum(dtype=float)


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
    scoring: Any = None  # Estimators that were stored without it have none.

    __metadata_request__fit: ClassVar = {"groups": False}

    @property
    def _is_robust(self) -> bool:
        """Whether outliers add to the held-out errors, and must not sway the choice."""
        return False

    @property
    @abc.abstractmethod
    def _negligible(self) -> float:
        """An error that is this share of the first has no need to fall further."""

    @abc.abstractmethod
    def _loss(self, X: Any, y: np.ndarray, **options: Any) -> LinearLoss: ...

    @abc.abstractmethod
    def _errors(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """That of each held-out row, at each strength. `y` is a column."""

    def _nearer(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Targets that give the same differences between strengths, with no outlier among them."""
        return y

    @abc.abstractmethod
    def _fold(self, rows: Rows, train: np.ndarray, test: np.ndarray, number: int) -> Fold:
        """Raises unless it can be fitted."""

    def _model(self, coef: np.ndarray, intercept: np.ndarray) -> Self:
        """A fitted copy for a scorer, which takes plain arrays."""
        model = copy.copy(self)
        if hasattr(model, "feature_names_in_"):
            del model.feature_names_in_
        model.coef_, model.intercept_ = coef, intercept
        return model

    def get_metadata_routing(self) -> MetadataRouter:
        """With routing enabled, `groups` go to a splitter that asks for them."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(
            splitter=self.cv if hasattr(self.cv, "split") else None, method_mapping=mapping
        )

    @unguarded
    def _select(self, rows: Rows, labels: np.ndarray, groups: ArrayLike | None) -> None:
        """`labels` are the targets that the splitter and a scorer see."""
        self._check_parameters()
        folds = self._folds(rows, labels, groups)
        if scipy.sparse.issparse(rows.X):
            rows = rows._replace(X=scipy.sparse.csr_array(rows.X))
        everything = Fold(rows.counted(slice(None)), np.zeros(0, int), rows.weights)
        with in_precision_of(rows.X), contextlib.ExitStack() as stack:
            self.strengths_, start = self._strengths(rows, everything)
            bar = stack.enter_context(_bar(len(self.strengths_) * (len(folds) + 1), self.progress))
            while True:
                bar.total = bar.n + len(self.strengths_) * (len(folds) + 1)
                follow = functools.partial(self._path, rows, self._lassos(rows), start, bar)
                held = [self._held_out(rows, labels, follow(fold)[0], fold) for fold in folds]
                curves = Curves.of(held, [rows.weights[f.test].sum(dtype=float) for f in folds])
                if not (curves.falls_to_the_end(self._negligible) and self._extend()):
                    break
            paired = self._is_robust and self.scoring is None
            best = curves.within_one_error(paired) if self.one_standard_error else curves.least()
            path, x = follow(everything, best)
            loss, scaling = self._problem(rows, everything)
            fit = jax.device_get(minimize(loss, self.penalty(self.strengths_[best]), x))
        self.cv_errors_, self.cv_mean_, self.cv_standard_error_ = curves.reported()
        self.strength_ = float(self.strengths_[best])
        path.coefs[best], path.intercepts[best] = _in_units(scaling, fit)
        self.coef_path_, self.intercept_path_ = path.coefs, path.intercepts
        self.coef_, self.intercept_ = path.coefs[best].copy(), path.intercepts[best].copy()
        self.support_ = np.atleast_2d(self.coef_).any(0)
        self._warn_unless_converged(fit.status)
        statuses = np.r_[path.statuses, *(fold.statuses for fold in held)]
        if len(failed := np.extract(statuses, statuses)):
            where = f", in {len(failed)} of its {len(statuses)} fits along the paths,"
            self._warn_unless_converged(np.bincount(failed).argmax(), where)

    def _extend(self) -> bool:
        """Adds weaker strengths to the default ones. If it cannot, it warns."""
        first, last, count = self.strengths_[0], self.strengths_[-1], len(self.strengths_)
        if self.strengths is None and last > first * _LEAST_RATIO:
            spacing = (last / first) ** (1 / (count - 1))
            more = np.arange(1, np.ceil(np.log(_EXTENSION) / np.log(spacing) - 1e-3) + 1)
            self.strengths_ = np.r_[self.strengths_, last * spacing**more]
            return True
        warnings.warn(
            f"The held-out error is still falling at the weakest strength, {last:.3g}; pass "
            "strengths that go lower.",
            stacklevel=_inputs.users_level(),
        )
        return False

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
        if not (self.scoring is None or isinstance(self.scoring, str) or callable(self.scoring)):
            raise TypeError(
                f"scoring must be one scorer or its name, got {_inputs.show(self.scoring)}; for "
                'example "neg_mean_absolute_error".'
            )
        check_scoring(self, self.scoring)

    def _folds(self, rows: Rows, labels: np.ndarray, groups: Any) -> list[Fold]:
        splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
        splits = splitter.split(rows.X, labels, *([] if groups is None else [groups]))
        splits = [tuple(map(rows.counted, split)) for split in splits]
        if all(len(train) for train, _ in splits):
            folds = [self._fold(rows, train, test, i) for i, (train, test) in enumerate(splits)]
            if any(len(fold.test) for fold in folds):
                return folds
        raise ValueError(
            "cv must give folds that have rows of weight above zero to train and to test on; "
            "check cv and sample_weight. A generator of splits serves only once."
        )

    def _problem(self, rows: Rows, fold: Fold) -> tuple[LinearLoss, Scaling]:
        """The loss is a mean over its training rows."""
        gc.collect(0)  # JAX lets go of the last fold's copy only at a collection.
        shares, intercept = fold.shares, bool(self.fit_intercept)
        X, scaling = standardising.rows_of(rows.X, fold.train, shares, intercept, self.standardize)
        y = rows.y[fold.train].astype(float)  # The loss takes any offset off before it rounds y.
        return self._loss(X, y, intercept=intercept, weights=shares), scaling

    def _strengths(self, rows: Rows, everything: Fold) -> tuple[np.ndarray, Any]:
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
        fold: Fold,
        wanted: int = 0,
    ) -> tuple[Path, np.ndarray]:
        """Also the solver's own x at the `wanted` strength."""
        flags = bool(self.fit_intercept), self.standardize
        fits: Solution | Outcome
        if found := lassos and lassos.path(fold.train, fold.shares, *flags, _PATH_TOL):
            fits, scaling = found
            bar.update(len(fits.x))
        else:
            loss, scaling = self._problem(rows, fold)
            options: Any = {"tol": _PATH_TOL, "proves": False, "progress": bar.update}
            fits = jax.device_get(along(loss, self.penalty, self.strengths_, start, **options))
            require_finite(fits.status, loss.A)
        path = Path(*_in_units(scaling, fits, 1), np.asarray(fits.status))
        return path, np.array(fits.x[wanted])

    def _held_out(self, rows: Rows, labels: np.ndarray, path: Path, fold: Fold) -> HeldOut:
        test, count = fold.test, len(path.coefs)
        if not len(test):
            return HeldOut(np.full(count, np.nan), np.nan, np.full(count, np.nan), path.statuses)
        errors, constant, total = np.zeros(count), 0.0, rows.weights[test].sum(dtype=float)
        row_size = max(rows.X.size / len(rows.y), path.intercepts.size)
        for block in np.array_split(test, min(int(len(test) * row_size / _BLOCK) + 1, len(test))):
            X, y, shares = rows.X[block], rows.y[block, None], rows.weights[block] / total
            products = X @ path.coefs.reshape(-1, X.shape[1]).T
            scores = (
                products.reshape(len(y), *path.intercepts.shape).astype(float) + path.intercepts
            )
            with np.errstate(over="ignore"):
                each = self._errors(nearer := self._nearer(y, scores), scores)
                errors += shares @ each
                if nearer is not y:
                    constant += shares @ (self._errors(y, scores[:, :1]) - each[:, :1])[:, 0]
        if self.scoring is None:
            return HeldOut(errors, constant, errors, path.statuses)
        scorer, weights = check_scoring(self, self.scoring), rows.weights[test]
        options = {"sample_weight": weights} if np.ptp(rows.weights) else {}
        models, held = map(self._model, path.coefs, path.intercepts), (rows.X[test], labels[test])
        found = [scorer(model, *held, **options) for model in models]
        return HeldOut(-np.array(found, float), 0.0, errors, path.statuses)


def _in_units(
    scaling: Scaling, fit: Solution | Outcome, axis: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """`axis` is that of the features."""
    return scaling.undone(
        np.moveaxis(np.asarray(fit.x), axis, -1), 0 if fit.intercept is None else fit.intercept
    )


def _bar(total: int, progress: bool | None) -> "tqdm[Any]":
    """With None, tqdm shows it only on a terminal."""
    hidden = None if progress is None else not _inputs.flag(progress, "progress")
    return tqdm(
        total=total,
        unit="fit",
        disable=hidden,
        delay=0 if progress else _QUIET_SECONDS,
        leave=False,
    )
