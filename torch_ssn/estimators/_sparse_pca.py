"""Sparse principal components."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .. import Solution
from .. import functional as F
from ._base import FLOATS, Estimator, to_array
from ._checks import check_parameters, sample_weights
from ._covariance_folds import CovarianceValidation
from ._moments import centre, covariance
from ._validation import Splits, Validation


class SparsePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """max ⟨S, P⟩ − alpha Σ |Pᵢⱼ| with 0 ⪯ P ⪯ I and tr P = n_components, for the covariance S.

    This convex model is not scikit-learn's dictionary learning. The components are orthonormal,
    span the leading eigenspace of P, and are uncorrelated. With alpha = 0 they are those of PCA.

    Args:
        n_components: How many. None means one for each feature, which leaves none to drop and so
            gives those of PCA.
        alpha: The penalty, in the units of S. Covariances below it are ignored.
        ridge_alpha: `transform` divides by 1 + ridge_alpha, as a ridge regression would.
        verbose: Whether to print the solver's trace.
        max_iter, tol, device: As in `Lasso`.
        method, n_jobs, U_init, V_init, random_state: scikit-learn's; they have no effect.

    Attributes:
        components_: (n_components, n), in order of variance, with their largest entries positive.
            One along which the data does not vary is 0.
        explained_variance_: The variance of the data along each, (n_components,).
        explained_variance_ratio_: Its share of the total variance.
        mean_: The mean, (n,).
        n_components_: How many components there are.
        n_iter_: The Newton steps, at least 1.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 0.1,
        ridge_alpha: float = 0.0,
        max_iter: int = 1000,
        tol: float = 1e-6,
        method: str = "lars",
        n_jobs: int | None = None,
        U_init: Any = None,
        V_init: Any = None,
        verbose: bool = False,
        random_state: Any = None,
        device: Any = None,
    ) -> None:
        self.n_components, self.alpha, self.ridge_alpha = n_components, alpha, ridge_alpha
        self.max_iter, self.tol, self.method = max_iter, tol, method
        self.n_jobs, self.U_init, self.V_init = n_jobs, U_init, V_init
        self.verbose, self.random_state, self.device = verbose, random_state, device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> SparsePCA:
        """Find the components.

        Args:
            X: The data, (m, n): an array, a DataFrame or a SciPy sparse matrix.
            y: Ignored.
            sample_weight: The weight of each row in the mean and the covariance, (m,).

        Returns:
            The estimator.
        """
        X = self._checked(X)
        S, mean = self._moments(X, sample_weights(sample_weight, X.shape[0]))
        settings = self._settings() | {"verbose": bool(self.verbose)}
        solution = self._solve(self._tensor(S), self.alpha, **settings)
        (self.n_iter_,) = self._report(solution)
        components, variance = to_array(solution.loadings.mT), to_array(solution.explained_variance)
        # Beyond the rank of the data, rounding alone would choose the directions.
        eps = len(S) * np.finfo(np.float64).eps
        varies = variance > eps * (abs(components) @ S.diagonal().clip(0) ** 0.5) ** 2
        varies &= variance > eps**2 * S.trace()
        self.components_ = (components * varies[:, None]).astype(X.dtype)
        self.explained_variance_ = (variance * varies).astype(X.dtype)
        self.mean_ = mean.astype(X.dtype)
        self.explained_variance_ratio_ = self.explained_variance_ / (float(S.trace()) or 1.0)
        self.n_components_ = self._n_features_out = len(self.components_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """(X − mean_) components_ᵀ / (1 + ridge_alpha), row by row.

        Args:
            X: The data, (m, n).

        Returns:
            The scores, (m, n_components).
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)
        Z, offset, _ = centre(X, None, self.mean_)
        scores = Z @ self.components_.T - offset @ self.components_.T
        return (scores / (1 + self.ridge_alpha)).astype(X.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """X components_ + mean_.

        Args:
            X: The scores, (m, n_components).

        Returns:
            The points that they stand for, (m, n).
        """
        check_is_fitted(self)
        return check_array(X) @ self.components_ + self.mean_

    def _checked(self, X: Any) -> Any:
        check_parameters(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=FLOATS, ensure_min_samples=2)
        if (self.n_components or 0) > X.shape[1]:
            raise ValueError(
                f"n_components is {self.n_components}, but X has only {X.shape[1]} feature(s)"
            )
        return X

    def _moments(self, X: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With PCA's divisor m − 1. Weights count as repeats, unless they are fractions."""
        S, mean = covariance(X, weight / weight.sum())
        count = max(weight.sum(), np.count_nonzero(weight), 2)
        return S * count / (count - 1), mean

    def _solve(self, S: Tensor, alpha: Any, **settings: Any) -> F.SparsePCASolution:
        return F.sparse_pca(S, alpha, rank=self.n_components or S.shape[-1], **settings)

    def _validation(self, X: Any, y: Any, sample_weight: Any, splits: Splits) -> Validation:
        X = self._checked(X)
        if (self.n_components or X.shape[1]) == X.shape[1]:
            raise ValueError("n_components must be below the number of features to tune alpha")
        return _Reconstruction(self, X, sample_weight, splits)


class _Reconstruction(CovarianceValidation):
    def _losses(self, solution: Solution) -> Tensor:
        """The mean squared error of an entry, once its row is projected by P."""
        lost = self.held_out - self.held_out @ solution.x
        return lost.diagonal(dim1=-2, dim2=-1).mean(-1)
