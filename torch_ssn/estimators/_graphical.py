"""The sparse inverse covariance."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import Solution
from .. import functional as F
from ._base import FLOATS, Estimator, to_array
from ._checks import check_parameters, sample_weights
from ._covariance_folds import CovarianceValidation
from ._moments import covariance
from ._validation import Splits, Validation


class GraphicalLasso(Estimator, EmpiricalCovariance):
    """min −log det P + ⟨S, P⟩ + alpha Σ |Pᵢⱼ| over i ≠ j, for the covariance S of the data.

    Args:
        alpha: The penalty.
        covariance: "precomputed" if `fit` gets S, (n, n), in place of the data.
        assume_centered: Whether to take the mean as 0.
        verbose: Whether to print the solver's trace.
        max_iter, tol, device: As in `Lasso`.
        mode, enet_tol, eps: scikit-learn's; they have no effect.

    Attributes:
        precision_: P, (n, n), with exact zeros.
        covariance_: Its inverse.
        location_: The mean, (n,).
        costs_: A list of one pair: the last objective and dual gap, as scikit-learn counts them.
        n_iter_: The Newton steps, at least 1.
    """

    store_precision = True

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-6,
        enet_tol: float = 1e-4,
        max_iter: int = 1000,
        verbose: bool = False,
        eps: float = 2.0**-52,
        assume_centered: bool = False,
        device: Any = None,
    ) -> None:
        self.alpha, self.mode, self.covariance = alpha, mode, covariance
        self.tol, self.enet_tol, self.max_iter = tol, enet_tol, max_iter
        self.verbose, self.eps, self.assume_centered = verbose, eps, assume_centered
        self.device = device

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> GraphicalLasso:
        """Fit the model.

        Args:
            X: The data, (m, n): an array, a DataFrame or a SciPy sparse matrix.
            y: Ignored.
            sample_weight: The weight of each row in the mean and the covariance, (m,).

        Returns:
            The estimator.
        """
        X = self._checked(X)
        n = X.shape[1]
        if self.covariance is None:
            S, mean = self._moments(X, sample_weights(sample_weight, X.shape[0]))
        elif X.shape != (n, n) or sample_weight is not None:
            raise ValueError('with covariance="precomputed", X must be square and unweighted')
        else:
            S, mean = _dense(X), np.zeros(n)
        settings = self._settings() | {"verbose": bool(self.verbose)}
        solution = self._solve(self._tensor(S), self.alpha, **settings)
        (self.n_iter_,) = self._report(solution)
        P = to_array(solution.x)
        units = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
        self.covariance_ = (scipy.linalg.pinvh(P * units) * units).astype(X.dtype)
        self.precision_, self.location_ = P.astype(X.dtype), mean.astype(X.dtype)
        gap = (S * P).sum() - n + self.alpha * (abs(P).sum() - abs(P).trace())
        self.costs_ = [(float(solution.objective) + 2 * n * math.log(2 * math.pi), float(gap))]
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows of `X_test`, (m, n)."""
        check_is_fitted(self)
        return super().score(_dense(X_test))

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row of X from `location_`, (m,)."""
        check_is_fitted(self)
        return super().mahalanobis(_dense(X))

    def _checked(self, X: Any) -> Any:
        check_parameters(self)
        sizes = {"ensure_min_samples": 2, "ensure_min_features": 2}
        return validate_data(self, X, accept_sparse="csr", dtype=FLOATS, **sizes)

    def _moments(self, X: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        origin = np.zeros(X.shape[1]) if self.assume_centered else None
        S, mean = covariance(X, weight / weight.sum(), origin)
        if len(constant := np.flatnonzero(S.diagonal() <= 0)):
            raise ValueError(f"column {constant[0]} of X is constant, so its precision is infinite")
        return S, mean

    def _solve(self, S: Tensor, alpha: Any, **settings: Any) -> Solution:
        return F.graphical_lasso(S, alpha, **settings)

    def _validation(self, X: Any, y: Any, sample_weight: Any, splits: Splits) -> Validation:
        if self.covariance is not None:
            raise ValueError('covariance="precomputed" leaves no rows to cross-validate on')
        return _Likelihood(self, self._checked(X), sample_weight, splits)


class _Likelihood(CovarianceValidation):
    def _losses(self, solution: Solution) -> Tensor:
        P = solution.x
        deviance = (self.held_out * P).sum((-2, -1)) - P.logdet()
        return (deviance + P.shape[-1] * math.log(2 * math.pi)) / 2

    def merit(self, loss: Tensor) -> Tensor:
        return 2 * loss / self.held_out.shape[-1]  # this is the logarithm of a variance already


def _dense(X: Any) -> Any:
    return X.toarray() if scipy.sparse.issparse(X) else X
