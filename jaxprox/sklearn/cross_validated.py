"""The regressor and the classifier that choose a penalty's strength for themselves."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from jaxprox import _inputs, _narrowing
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.linalg.means import median
from jaxprox.losses.huber import Huber
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.logistic import Logistic
from jaxprox.losses.multinomial import Multinomial
from jaxprox.losses.poisson import Poisson
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.l1 import L1
from jaxprox.sklearn import weights as sample_weights
from jaxprox.sklearn.folds import CrossValidated, Fold, Rows
from jaxprox.sklearn.linear import PRIOR_DEVIATION, TABLE, LinearClassifier, never
from jaxprox.sklearn.small import Lassos

_LOSSES = "squared", "huber", "poisson"
_BORROWED = 1e-6


class SparseRegressorCV(RegressorMixin, CrossValidated):
    """Penalised regression, at the strength that cross-validation chooses.

    As in glmnet, the loss is a mean over the rows and the penalty sees columns of unit variance, so
    a strength is `Lasso`'s alpha on standardised data. It computes in the precision of X.

    Args:
        penalty: Builds the penalty from a strength, as `jp.L1` does, or
            `functools.partial(jp.MCP, gamma=3.0)`. A lambda serves too, but cannot be pickled.
        strengths: Those to try. By default they are the ones that `path` chooses, and
            weaker ones for as long as the held-out error falls.
        cv: A number of folds, any splitter of scikit-learn, or a list of its splits.
        standardize: Whether each fold scales its columns by its own training rows. Without an
            intercept it is their mean square that becomes 1. `coef_` is always in the units of X.
        loss: "squared", "huber" for outliers in y, or "poisson" for counts. The held-out error is
            the squared error, Huber's loss or the Poisson deviance.
        threshold: Huber's, in the units of y. The default is a tenth of y's interquartile range,
            as in the R package hqreg.
        fit_intercept: Whether to fit a constant, which has no penalty.
        ridge: It adds `ridge * |x|^2 / 2` to the mean loss, at every strength.
        n_strengths: The number of default strengths.
        one_standard_error: Whether to take the strongest penalty whose error is within one standard
            error of the least, which gives a sparser model. With Huber's loss it is the standard
            error of their difference, to which outliers add nothing.
        progress: Whether to show a bar. By default a terminal gets one after five seconds.
        scoring: A scorer of scikit-learn, or its name. The held-out error is then minus its score.

    Attributes:
        coef_: Of shape (n_features,), fitted to all rows at `strength_`.
        intercept_: A number.
        support_: Marks the features that are used.
        strength_: The one that was chosen.
        strengths_: All that were tried, from the strongest down.
        coef_path_: The coefficients at each of them, fitted to all rows.
        intercept_path_: The intercept at each.
        cv_errors_: The mean held-out error, by strength and fold.
        cv_mean_: Its mean over the folds, each weighted by its held-out rows.
        cv_standard_error_: That of the mean.
        threshold_: With Huber's loss, the one that was used.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
        >>> model = SparseRegressorCV(one_standard_error=True).fit(X, y)
        >>> print(model.feature_names_in_[model.support_], model.cv_errors_.shape)
        ['sex' 'bmi' 'bp' 's3' 's5' 's6'] (100, 5)
    """

    def __init__(
        self,
        penalty: Callable[[Any], Penalty] = L1,
        *,
        strengths: ArrayLike | None = None,
        cv: Any = 5,
        standardize: bool = True,
        loss: str = "squared",
        threshold: float | None = None,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        n_strengths: int = 100,
        one_standard_error: bool = False,
        progress: bool | None = None,
        scoring: str | Callable[..., float] | None = None,
    ) -> None:
        self.penalty, self.strengths, self.cv = penalty, strengths, cv
        self.standardize, self.loss, self.threshold = standardize, loss, threshold
        self.fit_intercept, self.ridge, self.n_strengths = fit_intercept, ridge, n_strengths
        self.one_standard_error, self.progress = one_standard_error, progress
        self.scoring = scoring

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fits the model. `groups` go to the splitter. For rates, pass exposures as the weights."""
        if self.loss not in _LOSSES:
            raise ValueError(f"loss must be one of {_LOSSES}, got {_inputs.show(self.loss)}.")
        if self.threshold is not None and self.loss != "huber":
            raise ValueError('threshold is for Huber\'s loss; pass loss="huber", or leave it out.')
        X, y = validate_data(self, X, y, y_numeric=True, **TABLE)
        y, weights = y.astype(float), sample_weights.checked(sample_weight, X)
        if self.loss == "poisson" and (y < 0).any():
            raise ValueError(
                f'y must be counts or rates for loss="poisson", got {y.min():g}; for negative '
                'values use loss="squared" or "huber".'
            )
        if self.loss == "huber":
            self.threshold_ = _threshold(y, weights) if self.threshold is None else self.threshold
        self._select(Rows(X, y, weights), y, groups)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The fitted value of each row. With the Poisson loss, that is its expected count."""
        scores = self._scores_of(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def _loss(self, X: Any, y: np.ndarray, **options: Any) -> LinearLoss:
        if self.loss == "huber":
            return Huber(X, y, self.threshold_, ridge=self.ridge, **options)
        kind = Poisson if self.loss == "poisson" else LeastSquares
        return kind(X, y, ridge=self.ridge, **options)

    def _lassos(self, rows: Rows) -> Lassos | None:
        plain = self.loss == "squared" and self.penalty is L1
        if not (plain and Lassos.serve(rows.X, len(self.strengths_))):
            return None
        if _narrowing.examine(rows.y, rows.X, "y", True):  # The intercept needs more digits.
            return None
        ridge = float(_inputs.checked(self.ridge, "ridge", NONNEGATIVE.scalar()))
        return Lassos(rows.X, rows.y, self.strengths_, ridge)

    def _errors(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if self.loss == "huber":
            return scipy.special.huber(self.threshold_, y - scores)
        if self.loss == "poisson":
            return 2 * (scipy.special.xlogy(y, y) - y * scores - y + np.exp(scores))
        return (y - scores) ** 2

    @property
    def _is_robust(self) -> bool:
        return self.loss == "huber"

    @property
    def _negligible(self) -> float:
        return 1e-6 if self.loss == "poisson" else 1e-10  # A deviance falls only linearly to zero.

    def _nearer(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        if not self._is_robust:
            return y
        low, high = scores.min(1, keepdims=True), scores.max(1, keepdims=True)
        return y.clip(low - self.threshold_, high + self.threshold_)

    def _fold(self, rows: Rows, train: np.ndarray, test: np.ndarray, number: int) -> Fold:
        if self.loss == "poisson" and self.fit_intercept and not rows.y[train].any():
            raise ValueError(
                f"Fold {number} of cv has no count above zero to train on; pass a splitter that "
                "shuffles, such as KFold(shuffle=True), or check y."
            )
        return Fold(train, test, rows.weights)


def _threshold(y: np.ndarray, weights: np.ndarray) -> float:
    """If half of y is one value, the median distance of the rest from it serves as its range."""
    low, high = np.quantile(y, [0.25, 0.75], weights=weights.astype(float), method="inverted_cdf")
    if high > low or not (others := weights * (y != low)).any():
        return float(high - low or 1) / 10
    return float(median(abs(y - low), others)) / 10


class SparseClassifierCV(LinearClassifier, CrossValidated):
    """Penalised logistic regression, at the strength that cross-validation chooses.

    With more than two classes it is multinomial. The penalty then sees a row for each feature, so
    `lambda s: jp.Grouped(jp.L1(s))` makes the classes share their features. The held-out error is
    the log loss. A fold that has no row of some class to train on is not tested on that class
    either, and there is a warning. The other arguments and attributes are those of
    `SparseRegressorCV`.

    Args:
        cv: A number of stratified folds, any splitter of scikit-learn, or a list of its splits.
        class_weight: "balanced", or a weight for each label in a dict. It multiplies the weights of
            the rows, in the fits and in the held-out errors.
        ridge: With None, a convex penalty has none. Any other gets the weak prior of
            `SparseClassifier`, since it stops shrinking, and the classes may be separable.

    Attributes:
        classes_: The labels. One whose rows all have weight zero is never predicted.
        coef_: Of shape (1, n_features) for two classes, and otherwise (n_classes, n_features).
        intercept_: One for each row of `coef_`.

    Examples:
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> model = SparseClassifierCV(n_strengths=8).fit(X, y)
        >>> print(model.coef_path_.shape, model.score(X, y) > 0.98)
        (8, 3, 13) True
    """

    def __init__(
        self,
        penalty: Callable[[Any], Penalty] = L1,
        *,
        strengths: ArrayLike | None = None,
        cv: Any = 5,
        standardize: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        ridge: float | None = None,
        n_strengths: int = 100,
        one_standard_error: bool = False,
        progress: bool | None = None,
        scoring: str | Callable[..., float] | None = None,
    ) -> None:
        self.penalty, self.strengths, self.cv = penalty, strengths, cv
        self.standardize, self.class_weight = standardize, class_weight
        self.fit_intercept, self.ridge, self.n_strengths = fit_intercept, ridge, n_strengths
        self.one_standard_error, self.progress = one_standard_error, progress
        self.scoring = scoring

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fits the model. `groups` go to the splitter."""
        X, codes, own, weights = self._labelled(X, y, sample_weight)
        self._present = np.unique(codes[weights > 0])
        if len(self._present) < 2:
            raise ValueError("y has only one class with weight above zero; check the weights.")
        self._n_observations = own.sum(dtype=float) / sample_weights.of_one_row(own)
        self._select(
            Rows(X, self._present.searchsorted(codes), weights), self.classes_[codes], groups
        )
        self.coef_, self.intercept_ = self._by_class(self.coef_, self.intercept_)
        self.coef_path_, self.intercept_path_ = self._by_class(
            self.coef_path_, self.intercept_path_
        )
        return self

    def _by_class(self, coef: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each of `classes_`, or one row for two."""
        if len(self._present) == 2:
            coef, b = coef[..., None, :], np.asarray(b)[..., None]
        if len(self._present) == len(self.classes_):
            return coef, b
        if len(self._present) == 2:
            coef, b = np.concatenate([-coef, coef], -2) / 2, np.concatenate([-b, b], -1) / 2
        shape = *b.shape[:-1], len(self.classes_)
        wide = np.zeros((*shape, coef.shape[-1]), b.dtype), np.full(shape, never(b.dtype), b.dtype)
        # The scores of the others add up to zero, so the largest of them is never below it.
        wide[0][..., self._present, :] = coef - coef.mean(-2, keepdims=True)
        wide[1][..., self._present] = b - b.mean(-1, keepdims=True)
        return wide

    def _loss(self, X: Any, y: np.ndarray, **options: Any) -> LinearLoss:
        ridge = self.ridge
        if ridge is None:
            convex = getattr(self.penalty(1.0), "weak_convexity", 0) == 0
            ridge = 0.0 if convex else 1 / (PRIOR_DEVIATION**2 * self._n_observations)
        kind = Logistic if len(self._present) == 2 else Multinomial
        return kind(X, y, ridge=ridge, **options)

    def _errors(self, y: np.ndarray, scores: np.ndarray) -> np.ndarray:
        scores = np.stack([0 * scores, scores], 2) if scores.ndim == 2 else scores
        return -scipy.special.log_softmax(scores, 2)[np.arange(len(y)), :, y[:, 0]]

    @property
    def _negligible(self) -> float:
        return 1e-3

    def _model(self, coef: np.ndarray, intercept: np.ndarray) -> Self:
        return super()._model(*self._by_class(coef, intercept))

    def _fold(self, rows: Rows, train: np.ndarray, test: np.ndarray, number: int) -> Fold:
        """For a class that it lacks, it borrows one row of next to no weight."""
        lacking = np.setdiff1d(np.arange(len(self._present)), rows.y[train])
        if not len(lacking):
            return Fold(train, test, rows.weights)
        label = self.classes_[self._present[lacking]].tolist()[0]
        warnings.warn(
            f"Fold {number} of cv lacks the class {label!r} to train on, so it is not tested on "
            "it; pass a stratified splitter, or merge a class that has one row.",
            stacklevel=_inputs.users_level(),
        )
        borrowed = [np.argmax((rows.y == label) & (rows.weights > 0)) for label in lacking]
        weights = rows.weights.copy()
        weights[borrowed] = _BORROWED * weights[train].sum()
        return Fold(np.r_[train, borrowed], test[~np.isin(rows.y[test], lacking)], weights)
