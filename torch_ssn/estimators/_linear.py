"""The fit and the prediction of every linear model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, metadata_routing
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import Solution
from ._base import FLOATS, Estimator, to_array
from ._checks import check_parameters, penalty_weights, sample_weights
from ._linear_folds import LinearValidation, Rows
from ._validation import Splits, Validation


class Table(NamedTuple):
    """Checked data, on the host."""

    X: Any  # (m, n), dense or CSR
    Y: np.ndarray  # (m, targets); for a classifier, one indicator column for each class
    weight: np.ndarray  # (m,)


class LinearModel(Estimator):
    """A subclass names its model in `_solve`, with each penalty on the scale of a mean loss."""

    fit_intercept: bool
    warm_start: bool
    weights: Any
    _weighs_features = True  # whether `weights` belong to particular features
    _is_least_squares = False
    _selects_by_zeros = True  # so `SelectFromModel` should keep the support, and not the largest
    _negligible = 1e-10  # a held-out loss, as a share of the variance of the targets

    def _table(self, X: Any, y: Any, sample_weight: Any) -> Table:
        raise NotImplementedError

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        raise NotImplementedError

    def _read(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """The coefficients, (..., n, targets), and the intercepts, (..., targets)."""
        assert solution.intercept is not None
        return solution.x.movedim(0, -1), solution.intercept.movedim(0, -1)

    def _losses(self, scores: Tensor, Y: Tensor) -> Tensor:
        """Of each row, on held-out data."""
        raise NotImplementedError

    def _penalties(self, table: Table) -> list[float]:
        return [self.alpha]

    def _weights(self, n: int) -> np.ndarray | None:
        return None if self.weights is None else penalty_weights(self.weights, n, "feature")

    def _pooled(self, sizes: np.ndarray) -> np.ndarray:
        """From a size for each feature, one for each weight."""
        return sizes

    def _ceilings(self, pull: float, variance: float, spread: float) -> list[float]:
        """For each penalty, a value that about empties the model.

        `pull` is that value for the weighted norm under the squared loss, `variance` is typical
        of a feature, and `spread` is the root mean square residual of the empty model.
        """
        return [pull]

    def _validation(self, X: Any, y: Any, sample_weight: Any, splits: Splits) -> Validation:
        check_parameters(self)
        return LinearValidation(self, self._table(X, y, sample_weight), splits)

    def _fit(self, table: Table) -> tuple[np.ndarray, np.ndarray, Solution]:
        """The coefficients, (targets, n), the intercepts and the solution, in float64."""
        X, Y, weight = table
        # Equal weights are left out, which spares the solver a weighted copy of X.
        relative = None if (weight == weight[0]).all() else self._tensor(weight / weight.mean())
        rows = Rows(self._tensor(X), self._tensor(Y), relative, len(Y), self.fit_intercept)
        start = getattr(self, "_start", None) if self.warm_start else None
        penalties, weights = self._penalties(table), self._weights(X.shape[1])
        solution = self._solve(rows, penalties, weights, warm_start=start, **self._settings())
        self._start = solution if self.warm_start else None
        coef, intercept = self._read(solution)
        return to_array(coef.mT), to_array(intercept), solution

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        scores = X @ self.coef_.T
        return (scores.toarray() if scipy.sparse.issparse(scores) else scores) + self.intercept_


class LinearRegressor(MultiOutputMixin, RegressorMixin, LinearModel):
    """A least-squares model. The columns of y are one batch, unless a subclass couples them."""

    __metadata_request__fit = {"check_input": metadata_routing.UNUSED}
    positive: bool
    _is_least_squares = True

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Any:
        """Fit the model.

        Args:
            X: The features, (m, n): an array, a DataFrame or a SciPy sparse matrix.
            y: The targets, (m,) or (m, targets).
            sample_weight: The weight of each row in the mean loss, (m,).
            check_input: Has no effect; the input is always checked.

        Returns:
            The estimator.
        """
        check_parameters(self)
        table = self._table(X, y, sample_weight)
        coef, intercept, solution = self._fit(table)
        steps = self._report(solution)
        self.n_iter_ = steps[0] if len(steps) == 1 else steps
        self._keep(table, coef, intercept, np.asarray(y).ndim == 1)
        return self

    def _keep(self, table: Table, coef: np.ndarray, intercept: np.ndarray, is_flat: bool) -> None:
        """In scikit-learn's shapes, by which a y of one column gives a flat `coef_` too."""
        coef, intercept = coef.astype(table.X.dtype), intercept.astype(table.X.dtype)
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.intercept_ = (intercept[0] if is_flat else intercept) if self.fit_intercept else 0.0

    def predict(self, X: Any) -> np.ndarray:
        """X coef_ᵀ + intercept_.

        Args:
            X: The features, (m, n).

        Returns:
            The predictions, (m,) or (m, targets).
        """
        return self._scores(X)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _table(self, X: Any, y: Any, sample_weight: Any) -> Table:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=FLOATS, multi_output=True)
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        return Table(X, y.reshape(len(y), -1), sample_weights(sample_weight, len(y)))

    def _losses(self, scores: Tensor, Y: Tensor) -> Tensor:
        return (scores - Y).square().mean(-1)

    def _regress(self, model: Any, rows: Rows, *arguments: Any, **options: Any) -> Solution:
        """`model` for each target, as the first axis of a batch."""
        b = rows.Y.movedim(-1, 0)
        return model(rows.X, b, *arguments, positive=self.positive, **rows.options, **options)
