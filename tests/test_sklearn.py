import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.exceptions import ConvergenceWarning, SkipTestWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
import jaxprox.sklearn
from jaxprox.linalg import sparse
from jaxprox.sklearn import SparseClassifier, SparseRegressor
from tests.recovery import exhaustive
from tests.reference import close
from tests.test_functions import compilations

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("estimator", [SparseRegressor(), SparseClassifier(k=2, max_k=2)], ids=repr)
def test_the_estimator_checks(estimator):
    with warnings.catch_warnings(action="ignore", category=SkipTestWarning):
        results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_a_grid_search_over_a_pipeline_compiles_once():
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), SparseRegressor(k=1))
    pipeline.fit(X, y)
    with compilations() as seen:
        search = GridSearchCV(pipeline, {"sparseregressor__k": [1, 3, 5]}, cv=4).fit(X, y)
    assert not seen
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    names = best[-1].feature_names_in_[best[-1].support_]
    assert names.tolist() == ["sex", "bmi", "bp", "s3", "s5"]
    close(np.sum((best.predict(X) - y) ** 2), exhaustive.least_squares(X.values, y.values, 5, True))


def test_a_penalty_gives_the_lasso_at_any_strength_in_one_compilation():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    SparseRegressor(penalty=jp.L1(1.0)).fit(X, y)
    with compilations() as seen:
        for m, alpha in (442, 3.0), (300, 0.5):
            ours = SparseRegressor(penalty=jp.L1(alpha * m)).fit(X[:m], y[:m])
            lasso = Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X[:m], y[:m])
            close([*ours.coef_, ours.intercept_], [*lasso.coef_, lasso.intercept_], 1e-6)
    assert not seen


def test_the_classifier_chooses_features_and_fits_them_as_scikit_learn_does():
    X, y = load_breast_cancer(return_X_y=True)
    X, labels = X[:250].copy(), np.array(["malignant", "benign"])[y[:250]]
    X[:, 15:] = np.random.default_rng(0).permutation(X[:, 15:])
    ours = SparseClassifier().fit(X, labels)
    assert ours.support_[:15].sum() >= 2
    assert not ours.support_[15:].any()
    # The peer's default prior has deviation 1, so its features are stretched instead.
    features = 2.5 * StandardScaler().fit_transform(X[:, ours.support_])
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    close(ours.predict_proba(X), peer.predict_proba(features), 1e-7)


def test_a_fit_that_has_no_minimiser_warns():
    X = np.random.default_rng(0).normal(size=(40, 3))
    with pytest.warns(ConvergenceWarning, match="separation"):
        SparseClassifier(k=1, ridge=0.0).fit(X, X[:, 0] > 0)


def test_sparse_folds_share_a_program_and_give_the_dense_fit(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_DENSIFIED", 0)
    X = scipy.sparse.random_array((400, 50), density=0.04, rng=0, format="csr")
    y = X[:, [3, 9]] @ [2, -1] + 0.01 * np.random.default_rng(0).normal(size=400)
    SparseRegressor(2).fit(X, y)
    with compilations() as seen:
        fold = SparseRegressor(2).fit(X[:300], y[:300])
    assert not seen
    expected = np.linalg.lstsq(np.c_[X[:300, [3, 9]].toarray(), np.ones(300)], y[:300])[0]
    close([*fold.coef_[fold.support_], fold.intercept_], expected, 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2, "penalty": jp.L1(1.0)}, "k is for subsets"),
        ({"nonnegative": True, "penalty": jp.L1(1.0)}, "nonnegative is for subsets"),
        ({"penalty": "l1"}, "penalty must be a jaxprox penalty"),
        ({"k": 1.5}, "k must be a whole number"),
        ({"ridge": -1}, "ridge must be"),
        ({"fit_intercept": "yes"}, "fit_intercept must be True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseRegressor(**options).fit(np.eye(3), np.ones(3))
