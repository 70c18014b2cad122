"""The sparse classifier."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import torch
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import Solution
from .. import functional as F
from ._base import FLOATS
from ._checks import check_parameters, sample_weights
from ._linear import LinearModel, Table
from ._linear_folds import Rows


class SparseLogisticRegression(ClassifierMixin, LinearModel):
    """min the mean log loss + alpha Σ wⱼ|βⱼ|; multinomial for more than two classes.

    It is scikit-learn's `LogisticRegression(l1_ratio=1)`. The intercept is never penalised.

    Args:
        alpha: The penalty. If it is None, it is 1/(C m), where m is the sum of the rows' weights.
        C: scikit-learn's inverse penalty. It counts only if `alpha` is None.
        weights: w, (n,); 1 by default. 0 frees a feature, and inf drops it.
        class_weight: A dict from labels to factors on their rows' weights, or "balanced".
        penalty, l1_ratio: scikit-learn's. They must mean the ℓ1 norm: `l1_ratio` is 1, or else None
            with "l1", and `penalty` is "l1", "elasticnet" or "deprecated".
        fit_intercept, max_iter, tol, warm_start, device: As in `Lasso`.
        dual, intercept_scaling, random_state, solver, verbose, n_jobs: scikit-learn's; they have
            no effect.

    Attributes:
        classes_: The labels, sorted.
        coef_: (1, n) for two classes, else (classes, n).
        intercept_: (1,) for two classes, else (classes,) with a sum of 0.
        n_iter_: The Newton steps, at least 1, (1,).
    """

    _negligible = 1e-3  # on separable classes the log loss falls only as fast as alpha
    _may_be_none = ("l1_ratio",)  # its default before scikit-learn 1.8

    def __init__(
        self,
        alpha: float | None = None,
        *,
        C: float = 1.0,
        weights: Any = None,
        penalty: str = "l1",
        l1_ratio: float = 1.0,
        dual: bool = False,
        tol: float = 1e-6,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str | None = None,
        max_iter: int = 1000,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: Any = None,
    ) -> None:
        self.alpha, self.C, self.weights = alpha, C, weights
        self.penalty, self.l1_ratio, self.dual = penalty, l1_ratio, dual
        self.tol, self.fit_intercept, self.intercept_scaling = tol, fit_intercept, intercept_scaling
        self.class_weight, self.random_state, self.solver = class_weight, random_state, solver
        self.max_iter, self.verbose, self.warm_start = max_iter, verbose, warm_start
        self.n_jobs, self.device = n_jobs, device

    @property
    def penalty(self) -> str:
        """It is "l1" however that was spelt, since `SelectFromModel` knows no other spelling."""
        given = vars(self)["penalty"]
        return "l1" if given in ("deprecated", "elasticnet") and self.l1_ratio == 1 else given

    @penalty.setter
    def penalty(self, given: str) -> None:
        self.__dict__["penalty"] = given

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as they were given."""
        return super().get_params(deep) | {"penalty": vars(self)["penalty"]}

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SparseLogisticRegression:
        """Fit the model.

        Args:
            X: The features, (m, n): an array, a DataFrame or a SciPy sparse matrix.
            y: The labels, (m,), of any sortable type.
            sample_weight: The weight of each row in the mean loss, (m,).

        Returns:
            The estimator.
        """
        check_parameters(self)
        table = self._table(X, y, sample_weight)
        coef, intercept, solution = self._fit(table)
        self.coef_, self.intercept_ = coef.astype(table.X.dtype), intercept.astype(table.X.dtype)
        self.n_iter_ = np.array(self._report(solution), dtype=np.int32)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits of X, (m, n): (m, classes), or (m,) for the second of two classes."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label for each row of X, (m,)."""
        likeliest = self._logits(X).argmax(1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities for each row of X, (m, classes), in the order of `classes_`."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without its underflow."""
        return scipy.special.log_softmax(self._logits(X), axis=1)

    def sparsify(self) -> SparseLogisticRegression:
        """Store `coef_` as a CSR matrix, and return the estimator."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> SparseLogisticRegression:
        """Store `coef_` as an array, and return the estimator."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_).toarray()
        return self

    def _logits(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def _table(self, X: Any, y: Any, sample_weight: Any) -> Table:
        if self.penalty != "l1" or self.l1_ratio not in (1, None):
            raise ValueError(
                f'only the ℓ1 penalty is offered, so penalty must be "l1" and l1_ratio 1, not '
                f"{self.penalty!r} and {self.l1_ratio!r}"
            )
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=FLOATS)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        weight = sample_weights(sample_weight, len(y))
        with np.errstate(divide="ignore"):  # "balanced" gives inf to a class without weight
            factors = compute_class_weight(
                self.class_weight, classes=self.classes_, y=y, sample_weight=weight
            )
        weight = weight * np.where(weight > 0, factors[labels], 0.0)
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative: {self.class_weight}")
        if np.count_nonzero(np.bincount(labels, weight)) < 2:
            raise ValueError("y needs two classes whose weight is not 0, but it has only one class")
        return Table(X, np.eye(len(self.classes_))[labels], weight)

    def _penalties(self, table: Table) -> list[float]:
        return [1 / (self.C * table.weight.sum()) if self.alpha is None else self.alpha]

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        model = F.logistic_lasso if len(self.classes_) == 2 else F.multinomial_lasso
        labels, lam = rows.Y.argmax(-1), rows.total * penalties[0]
        return model(rows.X, labels, lam, weights=weights, **rows.options, **settings)

    def _read(self, solution: Solution) -> tuple[Tensor, Tensor]:
        assert solution.intercept is not None
        if len(self.classes_) == 2:
            return solution.x[..., None], solution.intercept[..., None]
        return solution.x, solution.intercept

    def _losses(self, scores: Tensor, Y: Tensor) -> Tensor:
        if scores.shape[-1] == 1:
            scores = torch.nn.functional.pad(scores, (1, 0))
        return -(scores.log_softmax(-1) * Y).sum(-1)
