"""What all the estimators share: tables, precision, and predictions from `coef_`."""

import warnings
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxprox import _inputs, _memory
from jaxprox._inputs import ArrayLike
from jaxprox.sklearn import weights as sample_weights
from jaxprox.solvers import advice
from jaxprox.solvers.solution import Status

TABLE: dict[str, Any] = {"accept_sparse": ["csr", "csc", "coo"], "dtype": [np.float64, np.float32]}
PRIOR_DEVIATION = 2.5
"""That of a weak prior on the coefficient of a standardised feature."""


def in_precision_of(X: Any) -> AbstractContextManager[Any]:
    return jax.enable_x64(X.dtype == np.float64 and _memory.default_device().platform != "tpu")


def require_finite(status: ArrayLike, X: Any) -> None:
    if np.any(status == Status.NONFINITE_INPUT):
        raise ValueError(f"X or y is out of the range of {X.dtype}; rescale it.")


def never(dtype: np.dtype) -> float:
    """The log odds of a class that has no weight. They are as long as a float can say."""
    return float(np.log(np.finfo(dtype).tiny))


class LinearModel(BaseEstimator):
    coef_: np.ndarray
    intercept_: Any

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _warn_unless_converged(self, status: ArrayLike, where: str = "") -> None:
        if status != Status.CONVERGED:
            words = advice.in_words(Status(int(status)).name, "estimator")
            message = f"{type(self).__name__}{where} {words}."
            warnings.warn(message, ConvergenceWarning, stacklevel=_inputs.users_level())

    def _scores_of(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **TABLE) @ self.coef_.T + self.intercept_


class LinearClassifier(ClassifierMixin, LinearModel):
    class_weight: Any = None  # Estimators that were stored without it have none.

    def _labelled(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        """X, each row's place in `classes_`, its own weight, and its weight with its class's."""
        X, y = validate_data(self, X, y, **TABLE)
        check_classification_targets(y)
        weights = sample_weights.checked(sample_weight, X)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y has only one class; check y.")
        by_class = sample_weights.of_classes(self.class_weight, self.classes_, codes, weights)
        return X, codes, weights, weights * by_class[codes].astype(X.dtype)

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """The log odds of the second class, or with more classes, a score for each."""
        scores = self._scores_of(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def _log_chances(self, scores: np.ndarray) -> np.ndarray:
        """For more than two classes, up to a constant for each row."""
        return scores

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of `predict_proba`."""
        scores = self._scores_of(X)
        scores = np.c_[0 * scores, scores] if len(self.classes_) == 2 else self._log_chances(scores)
        return scipy.special.log_softmax(scores, 1)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]
