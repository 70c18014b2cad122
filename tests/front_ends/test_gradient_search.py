"""GradientSearchCV against grids and scikit-learn's own cross-validation."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from pretend import deterministic
from sklearn import config_context, linear_model, metrics
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning, UnsetMetadataPassedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from support import close

from torch_ssn import estimators as E
from torch_ssn.estimators import GradientSearchCV, _search

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 8)) + 0.7 * RNG.normal(size=(50, 1)) + 1
Y = X[:, :3] @ RNG.normal(size=(3, 2)) + RNG.normal(size=(50, 2)) + 3
y = Y[:, 0]
FOLDS = list(KFold(3).split(X))


def squared_error(model, X, y, weight):
    return metrics.mean_squared_error(y, model.predict(X), sample_weight=weight)


def log_loss(model, X, y, weight):
    return metrics.log_loss(y, model.predict_proba(X), sample_weight=weight)


def surprise(model, X, y, weight):
    return -model.score(X.repeat(weight, 0))


def lost(model, X, y, weight):
    projected = model.inverse_transform(model.transform(X))
    return metrics.mean_squared_error(X, projected, sample_weight=weight)


@pytest.mark.parametrize(
    "model, targets, loss",
    [
        (E.Lasso(positive=True, weights=[0, np.inf, 1, 1, 2, 2, 1, 1]), y, squared_error),
        (E.ElasticNet(fit_intercept=False), Y, squared_error),
        (E.GroupLasso(groups=3), y, squared_error),
        (E.FusedLasso(), y, squared_error),
        (E.Slope(), y, squared_error),
        (E.SqrtLasso(), y, squared_error),
        (E.MultiTaskLasso(), Y, squared_error),
        (E.SparseLogisticRegression(), y > np.median(y), log_loss),
        (E.SparseLogisticRegression(), y.argsort().argsort() // 17, log_loss),
        (E.GraphicalLasso(), y, surprise),
        (E.SparsePCA(1), y, lost),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_score_is_that_of_separate_fits_and_no_neighbour_is_better(model, targets, loss):
    weight = np.arange(50) % 3

    def validated(model):
        fits = ((model.fit(X[a], targets[a], weight[a]), b) for a, b in FOLDS)
        return np.mean([loss(fit, X[b], targets[b], weight[b]) for fit, b in fits])

    search = GradientSearchCV(model, FOLDS, tol=1e-3).fit(X, targets, weight)
    best = clone(search.best_estimator_)
    close(validated(best), -search.best_score_, 1e-4)
    for factor in (0.5, 2):
        best.set_params(alpha=factor * search.best_params_["alpha"])
        assert validated(best) > -0.999 * search.best_score_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning:sklearn")
def test_it_matches_a_fine_grid_on_raw_data():
    """On these rows the elastic net has a second, worse minimum."""
    A, b = (part[:40] for part in load_diabetes(return_X_y=True, scaled=False))
    options = {"eps": 1e-6, "tol": 1e-7, "max_iter": 10_000, "cv": 5}
    for model, ratios in (E.Lasso(), 1), (E.ElasticNet(), [0.01, 0.1, 0.5, 0.9, 1]):
        grid = linear_model.ElasticNetCV(l1_ratio=ratios, alphas=60, **options).fit(A, b)
        search = GradientSearchCV(model).fit(A, b)
        assert -search.best_score_ < 1.002 * grid.mse_path_.mean(-1).min()
        assert search.n_iter_ < 40


def test_the_answer_follows_the_units_and_ignores_the_layout():
    plain = GradientSearchCV(E.Lasso(), 3).fit(X, y)
    scaled = GradientSearchCV(E.Lasso(1e9), 3).fit(1e-5 * X, 1e3 * y)
    close(scaled.best_params_["alpha"] * 1e2, plain.best_params_["alpha"])
    with torch.inference_mode():
        sparse = GradientSearchCV(E.Lasso(), 3).fit(scipy.sparse.coo_array(X), y)
    close(sparse.coef_, plain.coef_, 1e-4)


def test_weights_free_a_feature_that_one_penalty_shuts_out():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(300, 25))
    b = A[:, 0] + A[:, 1] + 0.5 * rng.normal(size=300)
    A[:, 0] *= 1e-4
    common, each = (
        GradientSearchCV(E.Lasso(), 3, flag).fit(A[:40], b[:40]) for flag in (False, True)
    )
    assert common.coef_[0] == 0 and each.coef_[0] > 5e3
    assert each.score(A[40:], b[40:]) > common.score(A[40:], b[40:]) + 0.3


@pytest.mark.parametrize(
    "model, count",
    [(E.ElasticNet(weights=[0, np.inf] + [1] * 6), 8), (E.GroupLasso(groups=3), 3)],
)
def test_weights_lower_the_loss_and_keep_zero_and_inf(model, count):
    common, each = (GradientSearchCV(model, FOLDS, flag).fit(X, y) for flag in (False, True))
    weights = each.best_params_["weights"]
    assert weights.shape == (count,) and each.best_score_ > common.best_score_
    assert model.weights is None or weights[:2].tolist() == [0, np.inf]
    scores = cross_val_score(each.best_estimator_, X, y, cv=FOLDS, scoring="neg_mean_squared_error")
    close(scores.mean(), each.best_score_)


@pytest.mark.parametrize(
    "targets, score", [(X[:, 0], 1 - 1e-8), (np.full(50, 3.0), 1)], ids=["noiseless", "constant"]
)
def test_the_search_ends_where_nothing_is_left_to_learn(targets, score):
    search = GradientSearchCV(E.Lasso()).fit(X, targets)
    assert search.score(X, targets) >= score and search.n_iter_ < 20


def test_on_pure_noise_the_empty_model_is_no_better():
    noise = np.random.default_rng(3).normal(size=50)
    search = GradientSearchCV(E.Lasso(), FOLDS).fit(X, noise)
    empty = np.mean([np.mean((noise[b] - noise[a].mean()) ** 2) for a, b in FOLDS])
    assert -search.best_score_ <= empty + 1e-12


def test_a_class_that_a_fold_never_saw_does_not_swamp_the_loss():
    labels = np.r_[2, y[1:] > np.median(y)]
    search = GradientSearchCV(E.SparseLogisticRegression(), FOLDS[:1], tol=1e-2).fit(X, labels)
    assert -search.best_score_ < 1 and search.classes_.tolist() == [0, 1, 2]


def test_results_groups_and_pipelines():
    search = GradientSearchCV(E.ElasticNet(), GroupKFold(4))
    pipeline = make_pipeline(StandardScaler(), search).set_output(transform="pandas")
    pipeline.fit(X, y, gradientsearchcv__groups=np.arange(50) % 7)
    table = pd.DataFrame(search.cv_results_)
    best = table.iloc[search.best_index_]
    assert len(table) == search.n_iter_ and search.n_splits_ == 4
    assert best.mean_test_score == table.mean_test_score.max() == search.best_score_
    assert best.param_l1_ratio == search.best_estimator_.l1_ratio
    assert len(search.feature_names_in_) == 8 and pipeline.score(X, y) > 0.5
    assert not hasattr(search, "predict_proba") and not hasattr(search.estimator, "coef_")
    assert not hasattr(search.set_params(refit=False, cv=2).fit(X, y), "predict")


@pytest.mark.parametrize(
    "model",
    [
        E.Slope(0.1),
        E.SparseLogisticRegression(0.01, penalty="deprecated"),
        *(GradientSearchCV(own, 3) for own in (E.Lasso(), E.Slope(), E.GroupLasso(groups=1))),
        GradientSearchCV(E.SparseLogisticRegression(), 3, tol=1e-2),
    ],
    ids=repr,
)
def test_select_from_model_keeps_the_support(model):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 5))
    b = A @ [5, 0.6, 0.5, 0, 0] + 0.3 * rng.normal(size=200)
    selector = SelectFromModel(model).fit(A, b > 0 if is_classifier(model) else b)
    kept = selector.get_support()
    assert kept[:3].all() and (kept == (abs(selector.estimator_.coef_.ravel()) >= 1e-5)).all()


def test_select_from_model_treats_a_searched_elastic_net_like_the_best():
    search = GradientSearchCV(E.ElasticNet(), 3).fit(X, y)
    ours, best = (SelectFromModel(own, prefit=True) for own in (search, search.best_estimator_))
    assert ours.fit(X, y).threshold_ == best.fit(X, y).threshold_
    assert not hasattr(GradientSearchCV(E.GraphicalLasso()), "penalty")


def test_metadata_is_routed_as_for_a_grid_search():
    groups, weight = np.arange(50) % 7, 1.0 + np.arange(50) % 3
    wanted = GradientSearchCV(E.Lasso(), GroupKFold(3)).fit(X, y, weight, groups=groups)
    with config_context(enable_metadata_routing=True):
        lasso = E.Lasso().set_fit_request(sample_weight=True)
        own = GradientSearchCV(E.Lasso(), GroupKFold(3))
        for search in (
            GradientSearchCV(lasso, GroupKFold(3)),
            own.set_fit_request(sample_weight=True, groups=True),
        ):
            fitted = make_pipeline(clone(search)).fit(X, y, groups=groups, sample_weight=weight)
            assert fitted[-1].best_params_ == wanted.best_params_
        for inner in 2, GroupKFold(2):
            search = GradientSearchCV(E.Lasso(), inner)
            scores = cross_val_score(search, X, y, cv=GroupKFold(2), params={"groups": groups})
            a, b = next(GroupKFold(2).split(X, y, groups))
            search.fit(X[a], y[a], groups=None if inner == 2 else groups[a])
            close(scores[0], search.score(X[b], y[b]))
        with pytest.raises(UnsetMetadataPassedError, match="sample_weight"):
            make_pipeline(search).fit(X, y, groups=groups, sample_weight=weight)


def test_sparse_rows_in_deterministic_mode(monkeypatch):
    wanted = GradientSearchCV(E.Lasso(), 3).fit(X, y)
    monkeypatch.delattr(torch, "mm")
    with deterministic():
        found = GradientSearchCV(E.Lasso(), 3).fit(scipy.sparse.csr_array(X), y)
    close(found.coef_, wanted.coef_, 1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "estimators_unfitted",
        "estimators_pickle",
        "estimators_nan_inf",
        "n_features_in_after_fitting",
        "requires_y_none",
        "fit2d_1sample",
        "sample_weight_equivalence_on_dense_data",
    ],
)
def test_scikit_learns_checks(name):
    getattr(estimator_checks, f"check_{name}")("GradientSearchCV", GradientSearchCV(E.Lasso(), 2))


def test_only_a_long_fit_shows_progress(capsys, monkeypatch):
    for quiet, progress, shown in (1e9, True, False), (0, True, True), (0, False, False):
        monkeypatch.setattr(_search, "_QUIET", quiet)
        GradientSearchCV(E.Lasso(), 2, progress=progress).fit(X, y)
        assert ("trials" in capsys.readouterr().err) == shown


def test_a_search_leaves_the_warning_filters_of_other_threads_alone(monkeypatch):
    filters, seen, grad = list(warnings.filters), [], torch.autograd.grad

    def watched(*arguments, **options):
        seen.append(warnings.filters == filters)
        return grad(*arguments, **options)

    monkeypatch.setattr(torch.autograd, "grad", watched)
    GradientSearchCV(E.Lasso(), 2).fit(X, y)
    assert seen and all(seen)


def test_failures_warn():
    with pytest.warns(ConvergenceWarning, match="still falling"):
        GradientSearchCV(E.Lasso(), max_iter=1).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="solves"):
        GradientSearchCV(E.SqrtLasso(max_iter=0, tol=0), 2, refit=False).fit(X, y)


@pytest.mark.parametrize(
    "search, error, message",
    [
        (GradientSearchCV(linear_model.Lasso()), TypeError, "torch_ssn.estimators"),
        (GradientSearchCV(E.Slope(), per_feature=True), ValueError, "per_feature"),
        (GradientSearchCV(E.Lasso(), cv=[]), ValueError, "no splits"),
        (GradientSearchCV(E.Lasso(), cv=[([], [0])]), ValueError, "cv has a split"),
        (GradientSearchCV(E.SparsePCA()), ValueError, "n_components"),
    ],
)
def test_a_bad_argument_is_named(search, error, message):
    with pytest.raises(error, match=message):
        search.fit(X, y)
