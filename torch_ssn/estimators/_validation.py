"""The cross-validated loss, as a differentiable function of the penalties."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from torch import Tensor

from .. import Solution

Splits = Callable[[], Iterable[tuple[Any, Any]]]  # called once the data has been checked


class Validation:
    """All the folds are one batch, and each solve starts from the last.

    Attributes:
        train, test: Each row's weight in each fold, (folds, m).
        ceilings: For each penalty, a value that about empties the model.
        weights: The estimator's own weights, if it has any.
        units: The size of the features under each weight, if the weights can be tuned.
        reach: The share of the ceilings down to which small features may not have entered yet.
        negligible: A loss that is as good as 0, so that the search ends on noiseless data.
        statuses: Of every solve so far.
    """

    ceilings: list[float]
    weights: np.ndarray | None = None
    units: np.ndarray | None = None
    reach = 1.0
    negligible = 0.0

    def __init__(
        self, model: Any, weight: np.ndarray, splits: Splits, members: np.ndarray | None = None
    ) -> None:
        """`members` marks each row's class, (m, classes)."""
        rows = np.arange(len(weight))
        counts = [[np.bincount(rows[part], minlength=len(rows)) for part in s] for s in splits()]
        if not counts:
            raise ValueError("cv gave no splits; an iterator is used up by one fit")
        folds = np.array(counts) * weight
        if members is not None:  # on a class that it never saw, any model's loss is infinite
            folds[:, 1] *= (folds[:, 0] @ members > 0) @ members.T
        folds = folds[folds[:, 1].any(-1)]  # without a held-out row, a fold says nothing
        if not len(folds) or not folds[:, 0].any(-1).all():
            raise ValueError(
                "cv has a split with no rows to fit or to score, or only of weight zero"
            )
        self.model, self.train, self.test = model, folds[:, 0], folds[:, 1]
        self.last: Solution | None = None
        self.statuses: list[int] = []

    def losses(self, penalties: Tensor, weights: Tensor | None) -> Tensor:
        """The mean held-out loss of each fold, (folds,)."""
        settings = self.model._settings()
        self.last = solution = self._solve(penalties, weights, warm_start=self.last, **settings)
        self.statuses += solution.status.flatten().tolist()
        return self._losses(solution)

    def merit(self, loss: Tensor) -> Tensor:
        """What the search lowers. Its differences do not depend on the data's units."""
        return loss.clamp_min(self.negligible).log()

    def _solve(self, penalties: Tensor, weights: Tensor | None, **settings: Any) -> Solution:
        raise NotImplementedError

    def _losses(self, solution: Solution) -> Tensor:
        raise NotImplementedError


def shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def size_range(sizes: np.ndarray) -> float:
    """The least size over the greatest, of those that are positive and finite."""
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return float(sizes.min() / sizes.max()) if len(sizes) else 1.0
