"""Ragged groups of entries."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, gather, nonzero, safe_sqrt, scatter_sum
from .._storage import Stored
from ..jacobians import Segments


class Partition(Stored, Batched):
    """`labels`, (1, n), puts each entry in one of `count` groups, none of them empty."""

    def __init__(self, labels: Tensor, count: int) -> None:
        self.labels, self.count = labels, count
        self.sizes = self.sum(torch.ones_like(labels))
        # By sorting, since MPS has no scattered minimum of integers in older releases.
        starts = self.sizes.cumsum(-1) - self.sizes
        self.first = labels.argsort(stable=True).gather(-1, starts)

    def sum(self, values: Tensor) -> Tensor:
        return scatter_sum(values, self.labels, self.count)

    def spread(self, per_group: Tensor) -> Tensor:
        return gather(per_group, self.labels)

    def average(self, values: Tensor) -> Tensor:
        """Each entry replaced by the mean of its group."""
        return self.spread(self.sum(values) / self.sizes)

    def heads(self, values: Tensor) -> Tensor:
        """The first entry of each group. A single column stands for all."""
        return values if values.shape[-1] == 1 else gather(values, self.first)


class Cones(Partition):
    """Groups that are second-order cones, with the Jordan algebra of those."""

    def __init__(self, labels: Tensor, count: int) -> None:
        super().__init__(labels, count)
        self.is_head = torch.zeros_like(labels, dtype=torch.bool).scatter_(-1, self.first, True)

    def tail_norms(self, v: Tensor) -> Tensor:
        return safe_sqrt(self.sum(v.masked_fill(self.is_head, 0.0).square()))

    def mirrored(self, v: Tensor) -> Tensor:
        """(t, −z)."""
        return torch.where(self.is_head, v, -v)

    def root_determinants(self, v: Tensor) -> Tensor:
        """√(t² − ‖z‖²)."""
        heads, norms = self.heads(v), self.tail_norms(v)
        return ((heads - norms) * (heads + norms)).sqrt()

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        tails = torch.addcmul(self.spread(self.heads(a)) * b, self.spread(self.heads(b)), a)
        return torch.where(self.is_head, self.spread(self.sum(a * b)), tails)

    def matrix(self, v: Tensor, norms: Tensor, base: Tensor, high: Tensor, low: Tensor) -> Segments:
        """`base`, but for the eigenvalues `high` and `low` along (1, ±z/‖z‖), where v = (t, z)."""
        ray = torch.where(self.is_head, 1.0, v / self.spread(nonzero(norms))) * 0.5**0.5
        ray = ray.masked_fill(self.spread(norms == 0), 0.0)  # all three are equal on the axis
        eigenvalues = self.spread(high), self.spread(low)
        return Segments(base, self.labels, self.count, (ray, self.mirrored(ray)), eigenvalues)
