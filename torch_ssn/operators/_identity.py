"""The identity."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Shape
from ._base import Entries, Operator


class Identity(Operator):
    """x ↦ x. `None` stands for it wherever an operator is taken."""

    def output_shape(self, shape: Shape) -> Shape:
        return shape

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    @property
    def cost(self) -> float:
        return self.size[0]

    @property
    def is_selection(self) -> bool:
        return True

    def squared(self, like: Tensor) -> Identity:
        return self

    def entries(self, like: Tensor) -> Entries:
        index = torch.arange(self.size[0], device=like.device)
        return Entries(index, index, like.new_ones(1, len(index)))
