"""Sums of the largest entries."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import SCALAR, Frame, Shape, integer_input
from ..jacobians import Diagonal, Jacobian
from ._capped_simplex import project_capped_simplex
from ._common import Penalty, rank_one, signs_of, unit
from ._l1 import soft_threshold, survives


class _TopK(Penalty):
    parameters = {"lam": SCALAR}
    homogeneous = True

    def __init__(self, k: int, lam: Any = 1.0) -> None:
        super().__init__(lam)
        self.k = integer_input(k, "k", minimum=1)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        size = math.prod(shape)
        if self.k > size:
            raise ValueError(f"k must be at most the number of entries, {size}, not {self.k}")
        return super().bind(shape, frame)

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * x.topk(self.k, sorted=False).values).sum(-1)


class TopKSum(_TopK):
    """lam times the sum of the k largest entries.

    Args:
        k: From 1 to the number of entries. The batch shares it.
        lam: The factor, not negative, (...).
    """

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        cap = step * self.lam
        excess, tied = project_capped_simplex(u, self.k * cap, cap)
        return u - excess, rank_one(~tied, unit(tied.to(u.dtype)), 1.0)


class TopKAbsSum(_TopK):
    """lam times the sum of the k largest |xᵢ|.

    Args:
        k: From 1 to the number of entries. The batch shares it.
        lam: The factor, not negative, (...).
    """

    sign_symmetric = True

    def value(self, x: Tensor) -> Tensor:
        return super().value(x.abs())

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        # u less its projection on {|z| ≤ cap, ‖z‖₁ ≤ k·cap}. While the second bound is slack, fewer
        # than k entries survive, and this is soft thresholding.
        cap, signs = step * self.lam, signs_of(u)
        magnitudes, large = signs * u, survives(u, cap)
        budget = (self.k - large.sum(-1, keepdim=True)) * cap
        slack = magnitudes.masked_fill(large, 0.0).sum(-1, keepdim=True) < budget
        if slack.all():
            return soft_threshold(u, cap), Diagonal(large.to(u.dtype))
        excess, tied = project_capped_simplex(magnitudes, self.k * cap, cap)
        x = torch.where(slack, soft_threshold(u, cap), u - signs * excess)
        return x, rank_one(torch.where(slack, large, ~tied), unit(signs * (tied & ~slack)), 1.0)

    def restrict(self, index: Tensor) -> TopKAbsSum:
        return self.replace(shape=(len(index),), k=min(self.k, len(index)))
