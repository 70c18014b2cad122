"""Segments that are the slices of a tensor along one axis."""

from __future__ import annotations

import torch
from torch import Tensor

from ._base import Factor
from ._segments import Segments


class Slices(Segments):
    """`Segments` with one direction, applied without gathers.

    Args:
        base: (B, n).
        labels: Each entry's segment, (B, n) or (1, n), in agreement with `layout`.
        layout: (before, length, after). A vector is read as a tensor of this shape, and a segment
            runs along its middle axis.
        direction: (B, n), of unit length or zero within each segment.
        eigenvalue: That of the direction, (B, n).
    """

    def __init__(
        self,
        base: Tensor,
        labels: Tensor,
        layout: tuple[int, int, int],
        direction: Tensor,
        eigenvalue: Tensor,
    ) -> None:
        super().__init__(base, labels, layout[0] * layout[2], (direction,), (eigenvalue,))
        self.layout = layout

    def apply(self, v: Tensor) -> Tensor:
        u = self.directions[0].unflatten(-1, self.layout)
        along = (u * (u * v.unflatten(-1, self.layout)).sum(-2, keepdim=True)).flatten(-3)
        return torch.addcmul(self.base * (v - along), self.eigenvalues[0], along)

    def factor(self) -> Factor:
        plain = Segments(self.base, self.labels, self.count, self.directions, self.eigenvalues)
        return plain.factor()

    @property
    def cost(self) -> float:
        return 5.0
