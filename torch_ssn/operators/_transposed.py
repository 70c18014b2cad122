"""The adjoint of an operator, as an operator."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._core import Frame, Input, Shape
from ._base import Entries, Operator


class Transposed(Operator):
    """Kᵀ, for a K that takes arguments of shape `domain`. K is not copied."""

    def __init__(self, op: Operator, domain: Shape) -> None:
        self.op, self.domain = op, domain

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return self.op.inputs(self.domain)

    def output_shape(self, shape: Shape) -> Shape:
        return self.domain

    def bind(self, shape: Shape, frame: Frame) -> Any:
        return super().bind(shape, frame).replace(op=self.op.bind(self.domain, frame))

    def forward(self, x: Tensor) -> Tensor:
        return self.op.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.op.forward(y)

    @property
    def cost(self) -> float:
        return self.op.cost

    @property
    def is_dense(self) -> bool:
        return self.op.is_dense

    def squared(self, like: Tensor) -> Transposed:
        return self.replace(op=self.op.squared(like))

    def entries(self, like: Tensor) -> Entries | None:
        own = self.op.entries(like)
        return own and Entries(own.columns, own.rows, own.values)
