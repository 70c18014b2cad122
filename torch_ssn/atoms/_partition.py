"""Ragged groups of entries."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, gather, scatter_sum


class Partition(Batched):
    """`labels`, (1, n), puts each entry in one of `count` groups, none of them empty."""

    def __init__(self, labels: Tensor, count: int) -> None:
        self.labels, self.count = labels, count
        self.sizes = self.sum(torch.ones_like(labels))
        entries = torch.arange(labels.shape[-1], device=labels.device)[None]
        self.first = torch.zeros_like(self.sizes).scatter_reduce_(
            -1, labels, entries, "amin", include_self=False
        )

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
