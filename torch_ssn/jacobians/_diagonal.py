"""Jacobians of entrywise proxes."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import gather, padded_nonzero, scatter_sum
from ._base import Factor, Jacobian, ScalarFunction


class Diagonal(Jacobian):
    """diag(entries).

    Args:
        entries: (B, n).
    """

    def __init__(self, entries: Tensor) -> None:
        self.entries = entries

    def apply(self, v: Tensor) -> Tensor:
        return self.entries * v

    def map(self, function: ScalarFunction) -> Diagonal:
        return Diagonal(function(self.entries))

    def scaled(self, step: Tensor) -> Diagonal:
        return Diagonal(self.entries * step)

    def diagonal(self) -> Tensor:
        return self.entries

    def factor(self) -> Factor:
        return ScaledColumns(self.entries)


class ScaledColumns(Factor):
    """The columns of diag(√entries) that are not zero; all of them, if that saves little."""

    support: Tensor

    def __init__(self, entries: Tensor) -> None:
        self.size, active = entries.shape[-1], entries > 0
        width = int(active.sum(-1).max())
        self.is_square = width > 0.8 * self.size
        if self.is_square:
            self.support = torch.arange(self.size, device=entries.device).expand_as(entries)
            self.roots = entries.sqrt()
        else:
            self.support, real = padded_nonzero(active, width)
            self.roots = entries.gather(-1, self.support).sqrt() * real
        self.width = self.support.shape[-1]

    def expand(self, s: Tensor) -> Tensor:
        s = self.roots * s
        return s if self.is_square else scatter_sum(s, self.support, self.size)

    def reduce(self, v: Tensor) -> Tensor:
        return self.roots * (v if self.is_square else gather(v, self.support))

    def reduce_support(self, v: Tensor) -> Tensor:
        return self.roots * v

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        return self.roots * self.reduce(d)
