"""The regressor and the classifier for a best subset, or for one penalty."""

import functools
import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import RegressorMixin
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.losses.linear import LinearLoss
from jaxprox.losses.logistic import Logistic
from jaxprox.penalties.base import Penalty
from jaxprox.penalties.layouts import Layout
from jaxprox.penalties.lifts import Grouped, Spectral
from jaxprox.recovery import included, rows, selection
from jaxprox.recovery.problem import Options
from jaxprox.sklearn import parameters
from jaxprox.sklearn import weights as sample_weights
from jaxprox.sklearn.linear import (
    PRIOR_DEVIATION,
    TABLE,
    LinearClassifier,
    LinearModel,
    in_precision_of,
    never,
    require_finite,
)
from jaxprox.solvers.minimize import minimize
from jaxprox.solvers.solution import Solution

_NEGLIGIBLE_INFLATION = 1.01
_UNLIKE_TARGETS = 30
"""A ratio of deviations at which the smaller target has a thousandth of the say."""


class _SparseModel(LinearModel):
    k: int | None
    penalty: Penalty | None
    fit_intercept: bool
    max_k: int | None
    include: ArrayLike | None = None  # Estimators that were stored without it have none.

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and if `deep`, those of the penalty, such as `penalty__strength`."""
        nested = parameters.of(self.penalty) if deep else {}
        return super().get_params(deep) | {f"penalty__{k}": v for k, v in nested.items()}

    def set_params(self, **params: Any) -> Self:
        """Sets any of the parameters that `get_params` lists."""
        nested = {k: params.pop(k) for k in sorted(params) if k.startswith("penalty__")}
        super().set_params(**params)
        for key, value in nested.items():
            self.penalty = parameters.replaced(self.penalty, key.removeprefix("penalty__"), value)
        return self

    @property
    def _chooses_k(self) -> bool:
        return self.k is None and self.penalty is None

    def _solve(
        self,
        kind: type[LinearLoss],
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        ridge: float,
        nonnegative: bool = False,
        inflation: float = 1.0,
    ) -> Solution:
        """In the precision of X."""
        intercept = _inputs.flag(self.fit_intercept, "fit_intercept")
        with in_precision_of(X):
            y = y.astype(np.result_type(X.dtype, y.dtype))  # The loss takes an offset off first.
            loss = kind(X, y, intercept=intercept, weights=weights, ridge=ridge)  # type: ignore[call-arg]
            if self.penalty is None:
                solution = self._best_subset(loss._with(_inflation=inflation), Options(nonnegative))
            else:
                self._check_penalty(nonnegative)
                solution = minimize(loss, self.penalty)
            solution = jax.device_get(solution)
        require_finite(solution.status, X)
        return solution

    def _best_subset(self, loss: LinearLoss, options: Options) -> Solution:
        n = loss.A.shape[1]
        include = included.marks(self.include, n, getattr(self, "feature_names_in_", None))
        max_k = None if self.max_k is None else min(_inputs.integer(self.max_k, "max_k", 1), n)
        if self.k is None:
            return selection.of_any_size(loss, max_k, include, options)
        return selection.of_size(loss, min(_inputs.integer(self.k, "k"), n), None, include, options)

    def _check_penalty(self, nonnegative: bool) -> None:
        if not isinstance(self.penalty, Penalty):
            raise TypeError(
                f"penalty must be a jaxprox penalty, got {_inputs.show(self.penalty)}; for "
                "example jp.MCP(1.0, 3.0)."
            )
        given = {"k": self.k, "nonnegative": nonnegative or None, "include": self.include}
        for name in (name for name, value in given.items() if value is not None):
            raise ValueError(f"{name} is for subsets, and penalty replaces them; pass only one.")


class SparseRegressor(RegressorMixin, _SparseModel):
    """Linear regression on a few features: the best subset, or a penalised fit.

    It computes in the precision of X. Fits of tables of about one size share what is compiled.

    Args:
        k: The most features to use. None chooses the number from the data, as `recover` does.
        penalty: If given, the fit is that of `minimize`, and no subsets are searched. The loss is
            a sum over the rows, so `Lasso(alpha)` is `jp.L1(alpha * n_samples)`.
        fit_intercept: Whether to fit a constant, which does not count towards k.
        ridge: As for `LeastSquares`.
        nonnegative: Whether the coefficients of a subset must be zero or more.
        max_k: The largest k to choose from, as for `recover`.
        include: Features that every subset holds: their positions, a mask, or their names if X is a
            DataFrame. They count in k.

    Attributes:
        coef_: Of shape (n_features,), or (n_targets, n_features). The targets share a subset.
        intercept_: A number, or one for each target.
        support_: Marks the features that are used.
        scores_: If k was chosen, the evidence for each size. Otherwise None.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
        >>> model = SparseRegressor(k=3).fit(X, y)
        >>> print(model.feature_names_in_[model.support_])
        ['bmi' 'bp' 's5']
    """

    def __init__(
        self,
        k: int | None = None,
        penalty: Penalty | None = None,
        *,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        nonnegative: bool = False,
        max_k: int | None = None,
        include: ArrayLike | None = None,
    ) -> None:
        self.k, self.penalty, self.fit_intercept = k, penalty, fit_intercept
        self.ridge, self.nonnegative, self.max_k = ridge, nonnegative, max_k
        self.include = include

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the model. A whole number as a weight counts its row that many times."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **TABLE)
        y = y.toarray() if scipy.sparse.issparse(y) else y
        targets, nonnegative = y.shape[1:], _inputs.flag(self.nonnegative, "nonnegative")
        y = y[:, 0] if targets == (1,) else y
        weights = sample_weights.checked(sample_weight, X)
        if self._chooses_k:
            sample_weights.warn_of_large_counts(weights)
        fit = self._by_evidence(X, y, weights, nonnegative)
        self._warn_unless_converged(fit.status)
        if y.ndim > 1:
            self._warn_of_targets(y, weights)
        self.coef_ = np.array(fit.x.T).reshape(*targets, -1)
        intercept = 0 * fit.x[0] if fit.intercept is None else fit.intercept
        self.intercept_ = np.array(intercept).reshape(targets)[()]
        self.support_, self.scores_ = np.atleast_2d(self.coef_).any(0), fit.scores
        return self

    def _by_evidence(
        self, X: Any, y: np.ndarray, weights: np.ndarray, nonnegative: bool
    ) -> Solution:
        """Uneven weights count as precisions only as far as the data bear that out."""
        solve = functools.partial(self._solve, LeastSquares, X, y, nonnegative=nonnegative)
        uneven = sample_weights.inflation(weights, 0) > _NEGLIGIBLE_INFLATION
        if not (self._chooses_k and uneven) or rows.are_counts(weights):
            return solve(weights, self.ridge)

        def odds(precisions: np.ndarray) -> float:
            scores: Any = solve(precisions, self.ridge / sample_weights.of_one_row(weights)).scores
            return scores.max()

        power = sample_weights.least_power(odds, y, weights, bool(self.fit_intercept))
        return solve(weights, self.ridge, inflation=sample_weights.inflation(weights, power))

    def _warn_of_targets(self, y: np.ndarray, weights: np.ndarray) -> None:
        layers = [] if self.penalty is None else self.penalty._layers
        if self.penalty is not None and self.penalty._elementwise:
            return
        if layers and not any(isinstance(p, Grouped | Layout | Spectral) for p in layers):
            warnings.warn(
                "With several targets, penalty acts across the targets of each feature. For the "
                "features of each target pass jp.Along(penalty, 0), and for features that the "
                "targets share, jp.Grouped(penalty).",
                stacklevel=3,
            )
        shared = not layers or any(isinstance(p, Grouped | Spectral) for p in layers)
        deviations = y[weights > 0].std(0, dtype=float)[np.ptp(y[weights > 0], 0) > 0]
        if shared and (deviations > _UNLIKE_TARGETS * deviations.min(initial=np.inf)).any():
            warnings.warn(
                "The targets share their features and differ widely in scale, so the largest "
                "decides alone. Standardise them, for example with TransformedTargetRegressor, or "
                "fit each by itself with MultiOutputRegressor.",
                stacklevel=3,
            )

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The fitted linear function of each row."""
        return self._scores_of(X)


class SparseClassifier(LinearClassifier, _SparseModel):
    """Logistic regression on a few features: the best subset, or a penalised fit.

    With more than two classes, each is fitted against the rest, and has a subset of its own.

    Args:
        k: The most features to use for each class. None chooses the number from the data.
        penalty: If given, the fit is that of `minimize`, and no subsets are searched. The loss is
            a sum over the rows, so the strength is the `alpha` of `LogisticRegression`, or 1 / `C`.
        fit_intercept: Whether to fit a constant, which does not count towards k.
        ridge: As for `Logistic`. With None, a penalised fit has none, and a subset has a weak one
            that keeps it finite if it separates the classes: a Gaussian prior of deviation 2.5 on
            the coefficient of each standardised feature.
        max_k: The largest k to choose from, as for `recover`.
        include: Features that every subset holds: their positions, a mask, or their names if X is a
            DataFrame. They count in k.
        class_weight: "balanced", or a weight for each label in a dict. It multiplies the weights of
            the rows. It adds no observations, so it does not raise the k that is chosen.

    Attributes:
        classes_: The labels. One whose rows all have weight zero is never predicted.
        coef_: Of shape (1, n_features) for two classes, and otherwise (n_classes, n_features).
        intercept_: One for each row of `coef_`.
        support_: Marks the features that any class uses.

    Examples:
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> model = SparseClassifier(k=3).fit(X, y)
        >>> print((model.coef_ != 0).sum(1), model.score(X, y) > 0.95)
        [3 3 3] True
    """

    def __init__(
        self,
        k: int | None = None,
        penalty: Penalty | None = None,
        *,
        fit_intercept: bool = True,
        ridge: float | None = None,
        max_k: int | None = None,
        include: ArrayLike | None = None,
        class_weight: dict[Any, float] | str | None = None,
    ) -> None:
        self.k, self.penalty, self.fit_intercept = k, penalty, fit_intercept
        self.ridge, self.max_k, self.include, self.class_weight = (
            ridge,
            max_k,
            include,
            class_weight,
        )

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the model. A whole number as a weight counts its row that many times."""
        X, y, own, weights = self._labelled(X, y, sample_weight)
        ridge, scales = self.ridge or 0.0, np.ones(X.shape[1], X.dtype)
        if self._chooses_k:
            sample_weights.warn_of_large_counts(own)
        if self.penalty is None:  # Whole weights for the classes would pass for counts.
            gain = float(weights.sum(dtype=float) / own.sum(dtype=float))
            weights, ridge = weights / gain, ridge / gain
        if self.ridge is None and self.penalty is None:
            ridge = sample_weights.of_one_row(weights) / PRIOR_DEVIATION**2
            scales = _deviations(X, weights)
            X = (
                scipy.sparse.csr_array(X).multiply(1 / scales)
                if scipy.sparse.issparse(X)
                else X / scales
            )
        labels = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self.coef_ = np.zeros((len(labels), X.shape[1]), X.dtype)
        self.intercept_ = np.zeros(len(labels), X.dtype)
        for i, label in enumerate(labels):
            members = y[weights > 0] == label
            if members.all() or not members.any():
                self.intercept_[i] = never(X.dtype) * (-1 if members[0] else 1)
                continue
            fit = self._solve(Logistic, X, y == label, weights, ridge)
            self._warn_unless_converged(fit.status)
            self.coef_[i], self.intercept_[i] = fit.x / scales, fit.intercept or 0
        self.support_ = self.coef_.any(0)
        return self

    def _log_chances(self, scores: np.ndarray) -> np.ndarray:
        return scipy.special.log_expit(scores)


def _deviations(X: Any, weights: np.ndarray) -> np.ndarray:
    """The standard deviation of each column. A constant column gets 1."""
    scaler = StandardScaler(with_mean=False).fit(X.astype(float), sample_weight=weights)
    return scaler.scale_.astype(X.dtype)
