"""Cross-validation of the linear models."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn.base import is_classifier
from torch import Tensor

from .. import Solution
from ._moments import centre, variances
from ._validation import Splits, Validation, shares, size_range

if TYPE_CHECKING:
    from ._linear import LinearModel, Table


class Rows(NamedTuple):
    """What a linear model is fitted to, on its device. Leading axes are folds."""

    X: Tensor  # (..., m, n)
    Y: Tensor  # (..., m, targets)
    weight: Tensor | None  # (..., m)
    total: float  # the summed loss over the mean loss
    intercept: bool

    @property
    def options(self) -> dict[str, Any]:
        return {"intercept": self.intercept, "sample_weight": self.weight}


class LinearValidation(Validation):
    """The folds weigh the rows of one X, unless they can be reduced to fewer rows."""

    def __init__(self, model: LinearModel, table: Table, splits: Splits) -> None:
        super().__init__(model, table.weight, splits, table.Y if is_classifier(model) else None)
        self.X, self.Y = model._tensor(table.X), model._tensor(table.Y)
        self.held_out = model._tensor(shares(self.test))
        self.table = table
        self.means: tuple[Tensor, ...] = ()
        if model._is_least_squares and not scipy.sparse.issparse(table.X):
            self.rows = self._reduced(np.hstack([table.X, table.Y]))
        else:
            m, train = len(table.Y), model._tensor(shares(self.train))
            self.rows = Rows(self.X, self.Y[None], m * train, m, model.fit_intercept)
        self._measure(table)

    def _reduced(self, Z: np.ndarray) -> Rows:
        """Each fold's [X, Y], centred and weighted, or its triangular factor if that is smaller.

        Both give the same squared residuals, so this work is done once and not at every step.
        """
        n, origin = self.X.shape[1], None if self.model.fit_intercept else np.zeros(Z.shape[1])
        height = min(np.count_nonzero(self.train, axis=-1).max(), Z.shape[1])
        blocks, means = np.zeros((len(self.train), height, Z.shape[1])), []
        for block, share in zip(blocks, shares(self.train)):
            centred, _, mean = centre(Z[share > 0], share[share > 0], origin)
            centred *= np.sqrt(share[share > 0, None])
            block[: len(centred)] = np.linalg.qr(centred, "r") if len(centred) > height else centred
            means.append(mean)
        self.means = self.model._tensor(means)[:, None].tensor_split([n], -1)
        X, Y = map(self.model._tensor, np.split(blocks, [n], -1))
        return Rows(X, Y, weight=None, total=1.0, intercept=False)

    def _measure(self, table: Table) -> None:
        model, (X, Y, weight) = self.model, table
        share, n = shares(weight), X.shape[1]
        origins = (None, None) if model.fit_intercept else (np.zeros(n), np.zeros(Y.shape[1]))
        residual, variance = centre(Y, share, origins[1])[0], variances(X, share, origins[0])
        pulls = model._pooled(np.linalg.norm(X.T @ (residual * share[:, None]), axis=1))
        units, self.weights = model._pooled(np.sqrt(variance)), model._weights(n)
        weights = np.ones(n) if self.weights is None else self.weights
        if model._weighs_features:
            self.units = units
        else:
            weights = np.full(n, weights[0])
        penalised = weights > 0
        pull = (pulls[penalised] / weights[penalised]).max(initial=0.0)
        typical = np.median(variance[variance > 0]) if variance.any() else 1.0
        spread = np.sqrt(share @ np.square(residual).sum(1)) or 1.0
        self.ceilings = model._ceilings(pull or 1.0, typical, spread)
        self.negligible = model._negligible * spread**2
        self.reach = size_range(units[penalised] / weights[penalised])

    def _solve(self, penalties: Tensor, weights: Tensor | None, **settings: Any) -> Solution:
        return self.model._solve(self.rows, penalties, weights, **settings)

    def _losses(self, solution: Solution) -> Tensor:
        coef, intercept = self.model._read(solution)
        offset = self.means[1] - self.means[0] @ coef if self.means else intercept[:, None]
        products = self._product(coef.transpose(0, 1).flatten(1))  # one pass for all the folds
        scores = products.unflatten(1, (len(coef), -1)).transpose(0, 1) + offset
        return (self.model._losses(scores, self.Y) * self.held_out).sum(-1)

    def _product(self, coef: Tensor) -> Tensor:
        """X times a matrix. Only some devices have a sparse product, and CUDA's is unordered."""
        is_ordered = torch.are_deterministic_algorithms_enabled()
        if not scipy.sparse.issparse(self.table.X) or torch.is_tensor(self.X) and not is_ordered:
            return torch.mm(self.X, coef)
        rows, columns, values = self._entries
        terms = values[:, None] * coef.index_select(0, columns)
        return coef.new_zeros(len(self.Y), coef.shape[1]).index_add(0, rows, terms)

    @cached_property
    def _entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, columns and values of a sparse X."""
        X = self.table.X.tocoo()
        index = torch.as_tensor(np.stack([X.row, X.col]), dtype=torch.long, device=self.Y.device)
        return index[0], index[1], self.model._tensor(X.data)
