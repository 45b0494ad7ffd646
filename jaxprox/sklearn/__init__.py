"""Estimators for scikit-learn. They need the extra `jaxprox[sklearn]`."""

import sys

from jaxprox import _pickling

try:
    from sklearn.utils import Tags as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxprox.sklearn needs scikit-learn 1.6 or later; install jaxprox with its extra sklearn."
    ) from error

from jaxprox.sklearn.cross_validated import SparseClassifierCV, SparseRegressorCV
from jaxprox.sklearn.estimators import SparseClassifier, SparseRegressor

__all__ = ["SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"]

_pickling.use_public_names([sys.modules[__name__]])
