"""Consecutive rows of a bound operator."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import pad

from .._core import Shape
from ._base import Operator


class RowRange(Operator):
    """`count` rows of `op`, from `start` on. It is bound from the start."""

    def __init__(self, op: Operator, start: int, count: int) -> None:
        self.op = op
        self.start = start
        self.shape = op.shape
        self.out_shape = (count,)

    def output_shape(self, shape: Shape) -> Shape:
        return self.out_shape

    def forward(self, x: Tensor) -> Tensor:
        return self.op.forward(x).narrow(-1, self.start, self.size[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self.op.adjoint(pad(y, (self.start, self.op.size[0] - self.start - self.size[0])))
