"""Regression layers for several targets, classes, counts and quantiles."""

from __future__ import annotations

from typing import Any

from .. import functional
from ._regression import _SparseRegression


class MultiTaskLasso(_SparseRegression):
    """`functional.multi_task_lasso`: min ½‖AX − B‖² + lam Σ wᵢ‖row i of X‖.

    `layer(A, B)` takes A, (..., m, n), and B, (..., m, tasks), and returns X, (..., n, tasks).

    Args:
        lam: The penalty, (...).
        weights: One for each feature, (..., n).
        **options: `learn`, `warm_start`, and the function's options and settings.
    """

    _function = functional.multi_task_lasso
    _loss = "multi_task"

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)
