"""The estimators against scikit-learn and CVXPY."""

import importlib
import pickle
import sys
from inspect import signature

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
from sklearn import covariance, decomposition, linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator
from support import close, minimum

from torch_ssn import estimators as E

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(40, 6)) + 1) * (RNG.random((40, 6)) < [1, 0.8, 0.6, 0.4, 0.4, 0.4])
Y = X[:, :3] @ RNG.normal(size=(3, 3)) + 0.5 * RNG.normal(size=(40, 3)) + 2
y, WEIGHT = Y[:, 0], RNG.integers(0, 4, 40).astype(float)
LABELS = np.array(["low", "mid", "top"])[y.argsort().argsort() * 3 // 40]
EXACT = {"tol": 1e-12, "max_iter": 100_000}
either_layout = pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_matrix])

ALL = [
    E.Lasso(0.1),
    E.ElasticNet(0.1),
    E.GroupLasso(0.1, groups=2),
    E.FusedLasso(0.1),
    E.Slope(0.1),
    E.SqrtLasso(),
    E.MultiTaskLasso(0.1),
    E.SparseLogisticRegression(),
    E.SparsePCA(2),
    E.GraphicalLasso(),
]
every_estimator = pytest.mark.parametrize("model", ALL, ids=lambda model: type(model).__name__)


def target(model):
    return {E.MultiTaskLasso: Y, E.SparseLogisticRegression: LABELS}.get(type(model), y)


def learned(model):
    return next(
        getattr(model, a) for a in ("coef_", "components_", "precision_") if a in vars(model)
    )


@every_estimator
def test_scikit_learns_checks(model):
    """All of them for the Lasso, and for the others those that test what a model does not share."""
    own = (
        "equivalence_on_dense",
        "fit2d_1",
        "overwrite_params",
        "set_in_init",
        "unfitted",
        "n_iter",
    )
    for instance, check in estimator_checks_generator(model):
        name = getattr(check.func, "func", check.func).__name__
        if "array_api" not in name and (model is ALL[0] or any(part in name for part in own)):
            check(instance)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (E.Lasso, linear_model.Lasso),
        (E.ElasticNet, linear_model.ElasticNet),
        (E.MultiTaskLasso, linear_model.MultiTaskLasso),
        (E.SparseLogisticRegression, linear_model.LogisticRegression),
        (E.SparsePCA, decomposition.SparsePCA),
        (E.GraphicalLasso, covariance.GraphicalLasso),
    ],
)
def test_scikit_learns_arguments_are_taken(ours, theirs):
    assert {*signature(theirs).parameters, "device"} <= set(signature(ours).parameters)


@either_layout
@pytest.mark.parametrize("targets", [y, Y[:, :1], Y], ids=["flat", "column", "three"])
@pytest.mark.parametrize(
    "name, options",
    [
        ("Lasso", {}),
        ("Lasso", {"positive": True, "fit_intercept": False}),
        ("ElasticNet", {"l1_ratio": 0.3}),
    ],
)
def test_scikit_learns_regressions(name, options, targets, layout):
    ours = getattr(E, name)(0.1, **options).fit(layout(X), targets, WEIGHT)
    theirs = getattr(linear_model, name)(0.1, **options, **EXACT).fit(X, targets, WEIGHT)
    for attribute in ("coef_", "intercept_", "dual_gap_", "n_iter_"):
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(theirs, attribute))
    assert ours.predict(X).shape == theirs.predict(X).shape
    close(ours.predict(layout(X)), theirs.predict(X))
    close(ours.sparse_coef_.toarray(), theirs.sparse_coef_.toarray())
    assert ours.sparse_coef_.nnz == theirs.sparse_coef_.nnz
    close(ours.dual_gap_, 0)


@either_layout
@pytest.mark.parametrize("targets", [Y[:, :1], Y], ids=["column", "three"])
def test_multi_task_lasso(targets, layout):
    ours = E.MultiTaskLasso(0.2).fit(layout(X), targets)
    theirs = linear_model.MultiTaskLasso(0.2, **EXACT).fit(X, targets)
    assert ours.coef_.shape == theirs.coef_.shape
    close(ours.coef_, theirs.coef_)
    close(ours.intercept_, theirs.intercept_)
    close(ours.dual_gap_, 0)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "MultiTaskLasso"])
def test_the_dual_gap_bounds_the_error_of_a_rough_fit(name):
    def objective(model):
        l1_ratio, coef = getattr(model, "l1_ratio", 1), np.ravel(model.coef_)
        penalty = l1_ratio * abs(coef).sum() + (1 - l1_ratio) * coef @ coef / 2
        return np.mean((model.predict(X).ravel() - y) ** 2) / 2 + 0.1 * penalty

    exact = getattr(E, name)(0.1).fit(X, Y[:, :1])
    rough = clone(exact).fit(X, Y[:, :1])
    coef = 0.9 * np.atleast_2d(exact.coef_)
    rough._keep(rough._table(X, Y[:, :1], None), coef, y.mean() - coef @ X.mean(0), False)
    assert 1e-3 < objective(rough) - objective(exact) <= rough.dual_gap_ < objective(rough)


def rms(residual):
    return cp.norm(cp.multiply(np.sqrt(WEIGHT / WEIGHT.sum()), residual))


PAIRS = [[0, 4], [1, 3, 5], [2]]
HOCHBERG = scipy.stats.norm.isf(0.2 * np.arange(1, 7) / 12)
FACTORS = np.array([0, 1, 2, 3, 0.5, 1])


def group_norm(b):
    return sum(len(group) ** 0.5 * cp.norm(b[group]) for group in PAIRS)


@pytest.mark.parametrize("penalty, l1_ratio", [("deprecated", 1), ("elasticnet", 1), ("l1", None)])
def test_scikit_learns_spellings_of_the_l1_penalty(penalty, l1_ratio):
    model = clone(E.SparseLogisticRegression(penalty=penalty, l1_ratio=l1_ratio))
    close(model.fit(X, LABELS).coef_, E.SparseLogisticRegression().fit(X, LABELS).coef_)
    assert model.get_params()["penalty"] == penalty


@pytest.mark.parametrize(
    "model, penalty",
    [
        (E.Lasso(0.1, weights=FACTORS), lambda b: FACTORS @ cp.abs(b)),
        (E.GroupLasso(0.1, groups=PAIRS), group_norm),
        (E.GroupLasso(0.1, groups=list("zbkbzb")), group_norm),
        (
            E.GroupLasso(0.1, groups=4, weights=[1, 3]),
            lambda b: cp.norm(b[:4]) + 3 * cp.norm(b[4:]),
        ),
        (E.FusedLasso(0.1, l1_ratio=0.3), lambda b: 0.3 * cp.norm1(b) + 0.7 * cp.tv(b)),
        (E.Slope(0.1, q=0.2), lambda b: cp.dotsort(cp.abs(b), HOCHBERG)),
        (E.SqrtLasso(0.1), cp.norm1),
    ],
)
def test_the_documented_objectives(model, penalty):
    coef, intercept = cp.Variable(6), cp.Variable()
    loss = rms(X @ coef + intercept - y)
    minimum((loss if isinstance(model, E.SqrtLasso) else loss**2 / 2) + 0.1 * penalty(coef))
    model = clone(model).fit(X, y, WEIGHT)
    close(model.coef_, coef.value, 1e-4)
    close(model.intercept_, intercept.value, 1e-4)


@either_layout
@pytest.mark.parametrize("labels", [LABELS == "top", LABELS], ids=["two", "three"])
def test_logistic_regression(labels, layout):
    options = {"C": 0.3, "class_weight": "balanced", "solver": "saga", "random_state": 0}
    ours = E.SparseLogisticRegression(**options).fit(layout(X), labels, WEIGHT)
    theirs = linear_model.LogisticRegression(l1_ratio=1, **options, tol=1e-9, max_iter=100_000)
    theirs.fit(X, labels, WEIGHT)
    assert ours.coef_.shape == theirs.coef_.shape and ours.n_iter_.shape == (1,)
    close(ours.coef_, theirs.coef_, 1e-4)
    close(ours.intercept_, theirs.intercept_, 1e-4)
    close(ours.predict_log_proba(X), theirs.predict_log_proba(X), 1e-4)
    assert (ours.predict(X) == theirs.predict(X)).all()
    by_alpha = clone(ours).set_params(alpha=1 / (0.3 * WEIGHT.sum()), C=1)
    close(by_alpha.fit(X, labels, WEIGHT).coef_, ours.coef_)


@either_layout
@pytest.mark.parametrize("assume_centered", [False, True])
def test_graphical_lasso(assume_centered, layout):
    ours = E.GraphicalLasso(0.1, assume_centered=assume_centered).fit(layout(X))
    theirs = covariance.GraphicalLasso(
        0.1, assume_centered=assume_centered, tol=1e-9, enet_tol=1e-12
    )
    theirs.fit(X)
    for attribute in ("precision_", "covariance_", "location_"):
        close(getattr(ours, attribute), getattr(theirs, attribute))
    assert ((ours.precision_ == 0) == (theirs.precision_ == 0)).all()
    close(ours.costs_[-1], theirs.costs_[-1])
    close(ours.score(layout(X)), theirs.score(X))
    close(ours.mahalanobis(layout(X)), theirs.mahalanobis(X))
    S = covariance.empirical_covariance(X, assume_centered=assume_centered)
    close(E.GraphicalLasso(0.1, covariance="precomputed").fit(S).precision_, ours.precision_)


@either_layout
def test_sparse_pca_without_a_penalty_is_pca(layout):
    far = X + [1e8, 0, 0, 0, 0, 0]
    ours, theirs = E.SparsePCA(3, alpha=0).fit(layout(far)), decomposition.PCA(3).fit(X)
    for attribute in ("components_", "explained_variance_", "explained_variance_ratio_"):
        close(getattr(ours, attribute), getattr(theirs, attribute))
    scores = ours.transform(layout(far[:1]))
    close(scores, theirs.transform(X)[:1])
    close(ours.inverse_transform(scores) - far[0], theirs.inverse_transform(scores) - X[0])


def test_sparse_pca_finds_a_planted_support():
    rng = np.random.default_rng(1)
    data = rng.normal(size=(200, 12)) + 2 * rng.normal(size=(200, 1)) * (np.arange(12) < 3)
    model = E.SparsePCA(1, alpha=0.5).set_output(transform="pandas").fit(data)
    assert np.flatnonzero(model.components_).tolist() == [0, 1, 2]
    close(model.transform(data)["sparsepca0"].var(), model.explained_variance_[0])


@either_layout
def test_a_constant_column_has_no_precision(layout):
    with pytest.raises(ValueError, match="column 6 of X is constant"):
        E.GraphicalLasso().fit(layout(np.c_[X, np.full(40, 0.1)]))


def test_a_balanced_class_without_weight_is_never_predicted():
    model = E.SparseLogisticRegression(class_weight="balanced").fit(X, LABELS, LABELS != "mid")
    close(model.predict_proba(X)[:, 1], 0)


def test_components_beyond_the_rank_are_zero():
    model = E.SparsePCA().fit(X[:4])
    close(np.linalg.norm(model.components_, axis=1), [1, 1, 1, 0, 0, 0])


@every_estimator
def test_a_float32_frame_gives_float32_results(model):
    frame = pd.DataFrame(X.astype(np.float32), columns=list("abcdef"))
    single = clone(model).set_params(device="cpu").fit(frame, target(model))
    assert learned(single).dtype == np.float32 and list(single.feature_names_in_) == list("abcdef")
    close(learned(single), learned(clone(model).fit(X[::-1], target(model)[::-1])), 1e-4)


@every_estimator
def test_a_failed_solve_warns(model):
    rng = np.random.default_rng(0)
    wide = rng.normal(size=(40, 1)) + 0.01 * rng.normal(size=(40, 45))
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        clone(model).set_params(alpha=1e-5, max_iter=0, tol=0).fit(wide, target(model))


def test_a_warm_start_saves_steps_and_survives_new_shapes():
    model = E.SparseLogisticRegression(0.01, warm_start=True, tol=1e-10)
    cold = model.fit(X, LABELS).n_iter_
    model = pickle.loads(pickle.dumps(model))
    assert model.fit(X, LABELS).n_iter_ < cold
    other = X[:30, :4], LABELS[:30] == "top"
    close(model.fit(*other).coef_, clone(model).fit(*other).coef_)


def test_a_grid_search_over_a_pipeline():
    def search(model):
        pipeline = make_pipeline(StandardScaler(), model)
        return GridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.3]}, cv=3).fit(X, y).cv_results_

    close(*(search(m)["mean_test_score"] for m in (E.Lasso(), linear_model.Lasso(**EXACT))))


@pytest.mark.parametrize(
    "model, message",
    [
        (E.Lasso(-1), "'alpha'"),
        (E.Lasso(None), "'alpha'"),
        (E.Lasso(device="abacus"), "device"),
        (E.Lasso(weights=[1, 2]), "weights must have shape"),
        (E.Lasso(weights=[np.nan] * 6), "weights must not"),
        (E.ElasticNet(l1_ratio=2), "'l1_ratio'"),
        (E.GroupLasso(groups=[0, 1]), "groups"),
        (E.GroupLasso(groups=[[0, 1, 2], [2, 3, 4]]), "groups"),
        (E.MultiTaskLasso(), "use Lasso"),
        (E.SparseLogisticRegression(penalty="l2"), "penalty"),
        (E.SparseLogisticRegression(penalty="deprecated", l1_ratio=0.0), "penalty"),
        (E.SparseLogisticRegression(penalty="deprecated", l1_ratio=None), "penalty"),
        (E.SparsePCA(7), "n_components"),
        (E.GraphicalLasso(covariance="precomputed"), "square"),
    ],
)
def test_a_bad_argument_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y > 2)


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils.validation", None)
    with pytest.raises(ImportError, match=r"torch_ssn\[sklearn\]"):
        importlib.reload(E)
