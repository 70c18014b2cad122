"""Regression on several targets that share their features."""

from __future__ import annotations

from typing import Any

from .._core import MATRIX, Input, checks_together, describe, eager, real_input
from .._problem import Solution
from ..atoms import L12, Atom
from ._design import Design, regress
from ._help import documented
from ._keywords import RegressionOptions, Unpack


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


@documented
@eager
@checks_together
def multi_task_lasso(
    A: Any,
    B: Any,
    lam: Any,
    *,
    weights: Any = None,
    sample_weight: Any = None,
    **options: Unpack[RegressionOptions],
) -> Solution:
    """min ½‖AX − B‖² + lam Σ wᵢ‖row i of X‖, so that all the tasks select the same features.

    Args:
        B: The targets, (..., m, tasks).
        weights: One for each feature, (..., n). 0 frees its row of X, and inf pins it to 0.

    Returns:
        A `Solution` whose `x` is (..., n, tasks) and whose `intercept` is (..., tasks).

    Example:
        >>> F.multi_task_lasso(torch.eye(2), torch.tensor([[3.0, 4.0], [0.3, 0.4]]), 1.0).x
        tensor([[2.4000, 3.2000],
                [0.0000, 0.0000]])
    """
    design = MultiTaskDesign(A, B, sample_weight)
    return regress(design, Design.squared_loss, design.norm(lam, weights), **options)
