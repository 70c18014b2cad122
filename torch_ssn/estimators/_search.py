"""Cross-validation by gradient descent."""

from __future__ import annotations

import copy
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch
from sklearn.base import MetaEstimatorMixin, clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from ._base import Estimator, StoredEstimator, warn_of_failures
from ._checks import check_parameters
from ._tuning import Trial, Tuning

_QUIET = 2.0  # seconds before the progress bar shows


def _offers(name: str) -> Callable[[GradientSearchCV], bool]:
    return lambda search: search.refit and hasattr(search.estimator, name)


def _method_of_best(name: str) -> Any:
    def method(self: GradientSearchCV, X: Any) -> Any:
        check_is_fitted(self)
        return getattr(self.best_estimator_, name)(X)

    method.__name__, method.__doc__ = name, f"`best_estimator_.{name}(X)`."
    return available_if(_offers(name))(method)


def _attribute_of_best(name: str) -> property:
    return property(lambda self: getattr(self.best_estimator_, name), doc="Of `best_estimator_`.")


class GradientSearchCV(MetaEstimatorMixin, StoredEstimator):
    """Minimises the mean held-out loss over an estimator's penalties by its gradient, and refits.

    The loss is the squared error of a regression, the log loss of the classifier, the negative
    log-likelihood of `GraphicalLasso`, and the squared reconstruction error of `SparsePCA`. The
    search finds its own start, so the estimator's `alpha` and `l1_ratio` do not matter.

    Args:
        estimator: One from `torch_ssn.estimators`. It is not changed.
        cv: A number of folds, a splitter, or (train, test) pairs of indices, as in `GridSearchCV`.
        per_feature: Whether to tune the estimator's `weights` too: one for each feature or group.
        max_iter: The most steps of a descent.
        tol: A descent ends once its steps change the loss by less than this share.
        refit: Whether to fit `best_estimator_` on all the rows.
        progress: Whether to show a progress bar on a fit that takes over two seconds.

    Attributes:
        best_params_: `alpha`, with `l1_ratio` and `weights` where they were tuned.
        best_estimator_: The estimator with these, fitted on all the rows.
        best_score_: The negative of their mean held-out loss.
        cv_results_: The parameters and the scores of every trial, with `GridSearchCV`'s keys.
        best_index_: The best trial's place in `cv_results_`.
        n_iter_, n_splits_: How many trials and folds there were.
        refit_time_: The seconds that the last fit took.
    """

    def __init__(
        self,
        estimator: Any,
        cv: Any = 5,
        per_feature: bool = False,
        *,
        max_iter: int = 100,
        tol: float = 1e-4,
        refit: bool = True,
        progress: bool = True,
    ) -> None:
        self.estimator, self.cv, self.per_feature = estimator, cv, per_feature
        self.max_iter, self.tol, self.refit, self.progress = max_iter, tol, refit, progress

    def __sklearn_tags__(self) -> Tags:
        return copy.deepcopy(get_tags(self.estimator))

    def get_metadata_routing(self) -> Any:
        """What scikit-learn routes to the search.

        As for `GridSearchCV`, the splitter decides on `groups`, and the estimator on
        `sample_weight`. The search's own `set_fit_request` and `set_score_request` override them.
        """
        routing = copy.deepcopy(super().get_metadata_routing())
        splitter = get_routing_for_object(self.cv)
        estimator = get_routing_for_object(self.estimator)
        for own, name, inherited in (
            (routing.fit, "groups", splitter.split.requests.get("groups", False)),
            (routing.fit, "sample_weight", estimator.fit.requests.get("sample_weight")),
            (routing.score, "sample_weight", estimator.score.requests.get("sample_weight")),
        ):
            if own.requests.get(name) is None:
                own.add_request(param=name, alias=inherited)
        return routing

    @property
    def penalty(self) -> str:
        """It is "l1" where `SelectFromModel` would keep the whole support of `best_estimator_`."""
        model = getattr(self, "best_estimator_", self.estimator)
        if not getattr(model, "_selects_by_zeros", False):
            raise AttributeError(f"{type(model).__name__} has no pure ℓ1 penalty on coef_")
        return "l1"

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None
    ) -> GradientSearchCV:
        """Search, then refit.

        Args:
            X: The features, (m, n): an array, a DataFrame or a SciPy sparse matrix.
            y: The targets that the estimator takes.
            sample_weight: The weight of each row, (m,), in the fits and in the held-out loss.
            groups: The rows' labels for a splitter such as `GroupKFold`, (m,).

        Returns:
            The search.
        """
        check_parameters(self)
        if not isinstance(self.estimator, Estimator):
            raise TypeError(
                f"estimator must come from torch_ssn.estimators, not be {self.estimator!r}; "
                "with a Pipeline, make the search its last step"
            )
        tuning = self._search(X, y, sample_weight, groups)
        warn_of_failures(type(self).__name__, tuning.validation.statuses)
        if not tuning.settled:
            message = "The held-out loss was still falling when the search ended; raise max_iter"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

        self.cv_results_ = results = _results(tuning.trials)
        self.best_index_ = best = int(results["rank_test_score"].argmin())
        self.best_params_ = results["params"][best]
        self.best_score_ = float(results["mean_test_score"][best])
        self.n_iter_, self.n_splits_ = len(tuning.trials), len(tuning.validation.test)
        for name in ("best_estimator_", "feature_names_in_"):  # of an earlier fit
            self.__dict__.pop(name, None)
        seen = vars(tuning.validation.model)
        self.__dict__.update(
            {k: seen[k] for k in ("n_features_in_", "feature_names_in_") if k in seen}
        )
        if self.refit:
            start, model = (
                time.perf_counter(),
                clone(self.estimator).set_params(**self.best_params_),
            )
            self.best_estimator_ = model.fit(X, y, sample_weight=sample_weight)
            self.refit_time_ = time.perf_counter() - start
        return self

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _search(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> Tuning:
        def splits() -> Any:
            data = indexable(X, y, groups)
            return check_cv(self.cv, data[1], classifier=is_classifier(self)).split(*data)

        validation = clone(self.estimator)._validation(X, y, sample_weight, splits)
        if self.per_feature and validation.units is None:
            raise ValueError(
                f"per_feature needs a weight for each feature, which "
                f"{type(self.estimator).__name__} does not have"
            )
        name = type(self).__name__
        with tqdm(desc=name, unit=" trials", delay=_QUIET, disable=not self.progress) as bar:
            tuning = Tuning(validation, self.per_feature, self.tol, self.max_iter, bar)
            tuning.run()
        return tuning

    @available_if(_offers("score"))
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """`best_estimator_.score`: R², the accuracy or the log-likelihood."""
        check_is_fitted(self)
        weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self.best_estimator_.score(X, y, **weighted)

    @available_if(_offers("transform"))
    def fit_transform(self, X: Any, y: Any = None, **arguments: Any) -> Any:
        """`fit`, then `transform`."""
        return self.fit(X, y, **arguments).transform(X)

    predict = _method_of_best("predict")
    predict_proba = _method_of_best("predict_proba")
    predict_log_proba = _method_of_best("predict_log_proba")
    decision_function = _method_of_best("decision_function")
    transform = _method_of_best("transform")
    inverse_transform = _method_of_best("inverse_transform")
    classes_ = _attribute_of_best("classes_")
    coef_ = _attribute_of_best("coef_")
    intercept_ = _attribute_of_best("intercept_")


def _results(trials: list[Trial]) -> dict[str, Any]:
    parameters, losses = zip(*trials)
    scores = -np.array(losses)
    mean = scores.mean(1)
    columns = {f"param_{name}": np.empty(len(trials), object) for name in parameters[0]}
    for index, chosen in enumerate(parameters):
        for name, value in chosen.items():
            columns[f"param_{name}"][index] = value
    return {
        **columns,
        "params": list(parameters),
        **{f"split{fold}_test_score": score for fold, score in enumerate(scores.T)},
        "mean_test_score": mean,
        "std_test_score": scores.std(1),
        "rank_test_score": scipy.stats.rankdata(np.nan_to_num(-mean, nan=np.inf), "min"),
    }
