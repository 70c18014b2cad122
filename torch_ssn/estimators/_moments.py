"""Weighted means, variances and covariances of dense or sparse columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse


def centre(X: Any, share: Any, mean: np.ndarray | None = None) -> tuple[Any, ...]:
    """(Z, offset, mean) with X − mean = Z − offset. Unless it is given, mean = shareᵀX.

    Z stays sparse: only columns that are mostly stored are shifted, and no other can lie far from
    0 beside its spread.
    """
    shifted = np.ones(X.shape[1])
    if is_sparse := scipy.sparse.issparse(X):
        X = scipy.sparse.csr_array(X, dtype=np.float64)
        shifted *= 2 * np.bincount(X.indices, minlength=X.shape[1]) > X.shape[0]

    def minus(row: np.ndarray) -> Any:
        if not is_sparse:
            return X - row
        ones = scipy.sparse.csr_array(np.ones((X.shape[0], 1)))
        return X - ones @ scipy.sparse.csr_array(row[None])

    if mean is None:  # measured from a row that counts, a constant column becomes exactly zero
        first = shifted * ((share.argmax() == np.arange(len(share))) @ X)
        mean = first + share @ minus(first)
    return minus(shifted * mean), (1 - shifted) * mean, mean


def variances(X: Any, share: np.ndarray, mean: np.ndarray | None = None) -> np.ndarray:
    """Of the columns, about `mean` or about their own."""
    Z, offset, _ = centre(X, share, mean)
    return (share @ (Z * Z) - offset * (2 * (share @ Z) - offset)).clip(0)


def covariance(
    X: Any, share: np.ndarray, mean: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(Σᵢ shareᵢ (xᵢ − mean)(xᵢ − mean)ᵀ, mean), about `mean` or about the rows' own."""
    Z, offset, mean = centre(X, share, mean)
    products = Z.T @ (Z * share[:, None])
    if scipy.sparse.issparse(products):
        cross = np.outer(share @ Z - offset / 2, offset)
        products = products.toarray() - cross - cross.T
    return products, mean
