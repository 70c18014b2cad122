"""Cross-validation of the models that see only a covariance matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from .. import Solution
from ._checks import sample_weights
from ._moments import covariance
from ._validation import Splits, Validation, shares, size_range


class CovarianceValidation(Validation):
    """`held_out` is each fold's scatter of held-out rows about the mean that it trained on."""

    def __init__(self, model: Any, X: Any, sample_weight: Any, splits: Splits) -> None:
        super().__init__(model, sample_weights(sample_weight, X.shape[0]), splits)
        trained, means = zip(*(model._moments(X, weight) for weight in self.train))
        held_out = [covariance(X, share, mean)[0] for share, mean in zip(shares(self.test), means)]
        self.trained, self.held_out = model._tensor(trained), model._tensor(held_out)
        self.ceilings = [abs(np.triu(trained, 1)).max() or 1.0]
        self.negligible = 1e-10 * (trained[0].diagonal().mean() or 1.0)
        self.reach = size_range(trained[0].diagonal())

    def _solve(self, penalties: Tensor, weights: Tensor | None, **settings: Any) -> Solution:
        return self.model._solve(self.trained, penalties[0], **settings)
