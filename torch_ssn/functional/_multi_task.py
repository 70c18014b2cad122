"""Regression on several targets that share their features."""

from __future__ import annotations

from typing import Any

from .._core import MATRIX, Input, checks_together, describe, eager, real_input
from .._problem import Solution
from ..atoms import L12, Atom
from ._design import Design, regress


class MultiTaskDesign(Design):
    """With a column of targets for each task."""

    def __init__(self, A: Any, B: Any, sample_weight: Any = None) -> None:
        super().__init__(A, B, sample_weight, target="B")
        self.outputs = (self.b.shape[-1],)

    def norm(self, lam: Any, weights: Any) -> Atom:
        return L12(lam, weights)

    def _targets(self, values: Any, name: str) -> Input:
        array = real_input(values, name)
        if array.ndim < 2 or array.shape[-2] != self.m or array.shape[-1] == 0:
            raise ValueError(
                f"{name} must have shape (..., {self.m}, tasks), one row per row of A and at least "
                f"one task, but its shape is {tuple(array.shape)}; batch axes come first"
            )
        return describe(name, array, MATRIX, ())


@eager
@checks_together
def multi_task_lasso(
    A: Any, B: Any, lam: Any, *, weights: Any = None, sample_weight: Any = None, **options: Any
) -> Solution:
    """min ½‖AX − B‖² + lam Σ wᵢ‖row i of X‖, so that all the tasks select the same features.

    Args:
        A: The features, (..., m, n), dense or sparse.
        B: The targets, (..., m, tasks).
        lam: The penalty, (...).
        weights: One for each feature, (..., n). 0 frees its row of X, and inf pins it to 0.
        sample_weight: The weight of each row's squared errors, (..., m).
        **options: `intercept`, `positive`, `constraints`, `warm_start` and the settings of `solve`.

    Returns:
        A `Solution` whose `x` is (..., n, tasks) and whose `intercept` is (..., tasks).
    """
    design = MultiTaskDesign(A, B, sample_weight)
    return regress(design, Design.squared_loss, design.norm(lam, weights), **options)
