import functools
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
import sklearn
from sklearn.datasets import load_diabetes, load_iris, load_wine
from sklearn.exceptions import SkipTestWarning
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
from jaxprox._jax import phases
from jaxprox.sklearn import SparseClassifier, SparseClassifierCV, SparseRegressorCV, folds
from tests.reference import close

pytestmark = pytest.mark.usefixtures("unoptimised")
X, Y = load_diabetes(return_X_y=True, scaled=False)
WINE, CULTIVARS = load_wine(return_X_y=True)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressorCV(n_strengths=3, cv=2),
        pytest.param(SparseClassifierCV(n_strengths=3, cv=2), marks=pytest.mark.long),
        pytest.param(SparseRegressorCV(n_strengths=3, loss="huber"), marks=pytest.mark.long),
        pytest.param(SparseRegressorCV(n_strengths=3, loss="poisson"), marks=pytest.mark.long),
    ],
    ids=repr,
)
def test_the_estimator_checks(estimator):
    with warnings.catch_warnings(action="ignore", category=SkipTestWarning):
        results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_it_is_lasso_cv_if_it_does_not_standardise():
    weights = 1 + np.arange(440) % 4
    ours = SparseRegressorCV(standardize=False, n_strengths=12).fit(X[:440], Y[:440], weights)
    peer = LassoCV(alphas=ours.strengths_, tol=1e-12, max_iter=10**6).fit(X[:440], Y[:440], weights)
    close(ours.cv_errors_, peer.mse_path_, 1e-6)
    assert ours.strength_ == peer.alpha_
    close([*ours.coef_, ours.intercept_], [*peer.coef_, peer.intercept_], 1e-6)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.coo_array])
def test_each_fold_standardises_by_its_own_rows(store):
    A, groups = np.c_[X * np.logspace(-6, 6, 10), np.full(len(X), 0.1)], np.arange(len(X)) % 13
    ours = SparseRegressorCV(strengths=[0.1, 10.0, 1.0], cv=GroupKFold(3))
    ours.fit(store(np.float32(A)), Y, groups=groups)
    assert ours.strengths_.tolist() == [10, 1, 0.1]
    pipeline = make_pipeline(StandardScaler(), Lasso(tol=1e-12, max_iter=10**6))
    grid = {"lasso__alpha": ours.strengths_}
    peer = GridSearchCV(pipeline, grid, cv=GroupKFold(3), scoring="neg_mean_squared_error")
    peer.fit(A, Y, groups=groups)
    close(ours.cv_errors_.T, [-peer.cv_results_[f"split{i}_test_score"] for i in range(3)], 1e-5)
    close(pickle.loads(pickle.dumps(ours)).predict(A), peer.predict(A), 1e-5)
    for coef, b, alpha in zip(ours.coef_path_, ours.intercept_path_, ours.strengths_, strict=True):
        close(A @ coef + b, pipeline.set_params(lasso__alpha=alpha).fit(A, Y).predict(A), 1e-4)


def test_the_rule_of_one_standard_error_takes_the_strongest_penalty_within_it():
    model = SparseRegressorCV(n_strengths=20, one_standard_error=True).fit(X[:440], Y[:440])
    mean, error = model.cv_errors_.mean(1), model.cv_errors_.std(1, ddof=1) / 5**0.5
    close([model.cv_mean_, model.cv_standard_error_], [mean, error])
    within = model.strengths_[mean <= mean.min() + error[mean.argmin()]]
    assert model.strength_ == within.max() > model.strengths_[mean.argmin()]
    close(model.coef_, model.coef_path_[model.strengths_ == model.strength_][0])


def test_poisson_has_the_fit_and_the_deviance_of_scikit_learn():
    train, test = np.arange(300), np.arange(300, 442)
    ours = SparseRegressorCV(strengths=[0.0], loss="poisson", ridge=2.0, cv=[(train, test)])
    peer = make_pipeline(StandardScaler(), PoissonRegressor(alpha=2.0, tol=1e-12))
    close(ours.fit(X, Y).predict(X), peer.fit(X, Y).predict(X), 1e-6)
    held_out = peer.fit(X[train], Y[train]).predict(X[test])
    close(ours.cv_errors_, [[mean_poisson_deviance(Y[test], held_out)]], 1e-4)


@pytest.mark.parametrize(
    "penalty", [jp.L1, functools.partial(jp.MCP, gamma=3.0)], ids=["L1", "MCP"]
)
def test_huber_ignores_outliers(penalty):
    y = np.where(np.arange(len(Y)) % 15, Y, 1e6)
    model = SparseRegressorCV(penalty, loss="huber", n_strengths=12, cv=3).fit(X, y)
    assert model.score(X, Y) > 0.48


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_classifier_is_multinomial_and_takes_class_weights(n_classes):
    names, by_class = np.array(["a", "b", "c"])[CULTIVARS % n_classes], {"a": 3.0}
    weights = np.where(names == "a", 3.0, 1.0)
    ours = SparseClassifierCV(strengths=[0.0], ridge=0.1, class_weight=by_class, cv=2)

    def peer(rows):
        scaler = StandardScaler().fit(WINE[rows], sample_weight=weights[rows])
        model = LogisticRegression(solver="newton-cholesky", tol=1e-14)
        model.fit(
            scaler.transform(WINE[rows]), names[rows], 10 * weights[rows] / weights[rows].sum()
        )
        return model.predict_proba(scaler.transform(WINE))

    close(ours.fit(WINE, names).predict_proba(WINE), peer(slice(None)), 1e-7)
    for i, (train, test) in enumerate(StratifiedKFold(2).split(WINE, names)):
        expected = log_loss(names[test], peer(train)[test], sample_weight=weights[test])
        close(ours.cv_errors_[0, i], expected, 1e-3)


def test_a_class_of_weight_zero_is_never_predicted():
    model = SparseClassifierCV(strengths=[0.01], class_weight={1: 0}).fit(WINE, CULTIVARS)
    others = SparseClassifierCV(strengths=[0.01]).fit(
        WINE[CULTIVARS != 1], CULTIVARS[CULTIVARS != 1]
    )
    close(model.predict_proba(100 * WINE)[:, ::2], others.predict_proba(100 * WINE), 1e-6)
    close(model.predict_proba(WINE)[:, ::2], others.predict_proba(WINE), 1e-6)


def test_separable_classes_have_a_fit_under_a_penalty_that_stops_shrinking():
    A, y = load_iris(return_X_y=True)
    model = SparseClassifierCV(functools.partial(jp.MCP, gamma=3.0), n_strengths=8, cv=3).fit(A, y)
    assert model.score(A, y) > 0.95


def test_class_weights_are_sample_weights_that_add_no_evidence():
    y, rng = CULTIVARS == 2, np.random.default_rng(0)
    weights = len(y) / 2 / np.where(y, y.sum(), (~y).sum())
    ours = SparseClassifier(penalty=jp.L1(3.0), class_weight="balanced").fit(WINE, y)
    close(ours.coef_, SparseClassifier(penalty=jp.L1(3.0)).fit(WINE, y, weights).coef_, 1e-7)
    for _ in range(3):
        assert (
            not SparseClassifier(class_weight={True: 9}).fit(WINE, rng.permutation(y)).coef_.any()
        )


def test_progress_is_shown_on_request_or_after_a_while(capsys):
    SparseRegressorCV(strengths=[1.0, 2.0], progress=False).fit(X, Y)
    SparseRegressorCV(strengths=[1.0, 2.0]).fit(X, Y)
    assert not capsys.readouterr().err
    SparseRegressorCV(strengths=[1.0, 2.0], progress=True).fit(X, Y)
    assert "/12" in capsys.readouterr().err


def test_no_bar_goes_to_a_pipe(capsys, monkeypatch):
    monkeypatch.setattr(folds, "_QUIET_SECONDS", 0)
    SparseRegressorCV(strengths=[1.0, 2.0]).fit(X, Y)
    assert not capsys.readouterr().err


def test_the_strengths_go_on_while_the_error_falls_or_there_is_a_warning():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 300))
    y = 100 * A[:, 0] + 0.7 * A[:, 1:5].sum(1) + 0.1 * rng.normal(size=100)
    model = SparseRegressorCV(n_strengths=21).fit(A, y)
    assert model.cv_mean_.min() < 0.03
    assert model.strength_ > model.strengths_[-1]
    close(np.diff(np.log10(model.strengths_)), -0.1, 1e-3)
    with pytest.warns(UserWarning, match="still falling at the weakest strength, 1;"):
        SparseRegressorCV(strengths=[10.0, 1.0]).fit(A, y)


@pytest.mark.parametrize("scoring", ["neg_mean_absolute_error", "roc_auc", "f1_macro"])
def test_a_scorer_gives_the_errors_of_a_grid_search(scoring):
    kind, (A, y) = SparseClassifierCV, load_wine(return_X_y=True, as_frame=True)
    y = np.array(["a", "b", "c"])[y % (2 if scoring == "roc_auc" else 3)]
    if scoring.startswith("neg"):
        kind, A, y = SparseRegressorCV, X, Y
    strengths = [0.2, 0.05, 1e-2, 1e-3] if kind is SparseClassifierCV else [9.0, 3.0, 0.3, 1e-3]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The held-out error is still falling")
        ours = kind(strengths=strengths, scoring=scoring, cv=3).fit(A, y)
    grid = {"strengths": [[s] for s in strengths]}
    peer = GridSearchCV(kind(cv=2), grid, scoring=scoring, cv=3).fit(A, y).cv_results_
    close(ours.cv_errors_.T, [-peer[f"split{i}_test_score"] for i in range(3)], 1e-3)
    assert ours.strength_ == strengths[ours.cv_mean_.argmin()]


def test_a_fold_that_lacks_a_class_is_fitted_and_tested_on_the_others():
    labels = np.r_[3, CULTIVARS[1:]]
    train, test = np.arange(1, 178, 2), np.arange(0, 178, 2)
    model = SparseClassifierCV(strengths=[0.02], cv=[(train, test)], ridge=0.01)
    with pytest.warns(UserWarning, match="Fold 0 of cv lacks the class 3.*stratified"):
        model.fit(WINE, labels)
    others = SparseClassifierCV(strengths=[0.02], cv=[(train - 1, test[1:] - 1)], ridge=0.01)
    close(model.cv_errors_, others.fit(WINE[1:], labels[1:]).cv_errors_, 1e-3)
    assert model.coef_.shape == (4, 13)


@pytest.mark.parametrize("inner", [3, GroupKFold(2)], ids=["a number", "groups"])
def test_groups_are_routed_as_for_lasso_cv(inner):
    options = {"cv": GroupKFold(2), "params": {"groups": np.arange(len(Y)) % 8}}
    ours = SparseRegressorCV(strengths=[20.0, 3.0, 0.3, 0.29], cv=inner, standardize=False)
    peer = LassoCV(alphas=ours.strengths, cv=inner, tol=1e-12, max_iter=10**6)
    with sklearn.config_context(enable_metadata_routing=True):
        expected = cross_val_score(peer, X, Y, **options)
        close(cross_val_score(ours, X, Y, **options), expected, 1e-6)
        if inner != 3:
            close(
                cross_val_score(ours.set_fit_request(groups=True), X, Y, **options), expected, 1e-6
            )


@pytest.mark.long
def test_an_accelerator_would_reach_the_same_fit(monkeypatch):
    expected = SparseRegressorCV(n_strengths=4, cv=2).fit(X, Y)
    monkeypatch.setattr(phases, "fits_the_host", lambda _: False)
    found = SparseRegressorCV(n_strengths=4, cv=2).fit(X, Y)
    close(found.cv_errors_, expected.cv_errors_, 1e-3)
    close(found.coef_, expected.coef_, 1e-5)


@pytest.mark.parametrize(
    ("model", "y", "words"),
    [
        (SparseClassifierCV(scoring=["accuracy"]), CULTIVARS, "scoring must be one scorer"),
        (SparseClassifierCV(scoring="best"), CULTIVARS, "'scoring' parameter"),
        (SparseClassifierCV(class_weight={7: 1}), CULTIVARS, "class_weight has the labels"),
        (SparseClassifierCV(class_weight={0: -1}), CULTIVARS, "class_weight must be finite"),
        (SparseClassifier(class_weight="even"), CULTIVARS, "class_weight must be None"),
        (SparseRegressorCV(loss="poisson"), CULTIVARS - 1, "y must be counts"),
        (SparseRegressorCV(loss="poisson"), np.arange(178) < 9, "Fold 0 of cv has no count"),
        (SparseRegressorCV(loss="l1"), CULTIVARS, "loss must be one of"),
        (SparseRegressorCV(threshold=1.0), CULTIVARS, "threshold is for Huber"),
        (SparseRegressorCV(jp.L1(1.0)), CULTIVARS, "penalty must be a function of the strength"),
        (SparseRegressorCV(jp.MCP), CULTIVARS, "penalty must be a function of the strength"),
        (SparseRegressorCV(strengths=50), CULTIVARS, "pass n_strengths"),
        (SparseRegressorCV(cv=[]), CULTIVARS, "cv must give folds"),
    ],
)
def test_bad_input_is_named(model, y, words):
    with pytest.raises((TypeError, ValueError), match=words):
        model.fit(WINE, y)
