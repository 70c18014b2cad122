"""Jacobians of entrywise proxes."""

from __future__ import annotations

from torch import Tensor

from .._indexing import gather, padded_nonzero, scatter_sum
from ._base import Factor, Jacobian, ScalarFunction


class Diagonal(Jacobian):
    """diag(entries), for `entries` of shape (B, n)."""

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
        return _ActiveColumns(self.entries)


class _ActiveColumns(Factor):
    support: Tensor

    def __init__(self, entries: Tensor) -> None:
        self.support, real = padded_nonzero(entries > 0)
        self.roots = entries.gather(-1, self.support).sqrt() * real
        self.size, self.width = entries.shape[-1], self.support.shape[-1]

    def expand(self, s: Tensor) -> Tensor:
        return scatter_sum(self.roots * s, self.support, self.size)

    def reduce(self, v: Tensor) -> Tensor:
        return self.roots * gather(v, self.support)

    def reduce_support(self, v: Tensor) -> Tensor:
        return self.roots * v

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        return self.roots * self.reduce(d)
