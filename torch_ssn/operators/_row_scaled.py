"""An operator with weighted rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._core import VECTOR, Frame, Input, Shape
from ._base import Entries, Operator


class RowScaled(Operator):
    """diag(scale) K, for `scale` of shape (..., m). K is not copied."""

    parameters = {"scale": VECTOR}

    def __init__(self, op: Operator, scale: Any) -> None:
        self.op, self.scale = op, scale

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield from self.op.inputs(shape)
        yield from super().inputs(shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.op.output_shape(shape)

    def bind(self, shape: Shape, frame: Frame) -> RowScaled:
        return super().bind(shape, frame).replace(op=self.op.bind(shape, frame))

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * self.op.forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.op.adjoint(self.scale * y)

    @property
    def cost(self) -> float:
        return self.op.cost

    @property
    def is_dense(self) -> bool:
        return self.op.is_dense

    def squared(self, like: Tensor) -> RowScaled:
        return self.replace(op=self.op.squared(like), scale=self.scale.square())

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        return self.op.columns(index, like) * self.scale.unsqueeze(1)

    def restrict(self, index: Tensor) -> RowScaled | None:
        op = self.op.restrict(index)
        return None if op is None else self.replace(op=op, shape=op.shape)

    def entries(self, like: Tensor) -> Entries | None:
        own = self.op.entries(like)
        return own and own._replace(values=own.values * self.scale[:, own.rows])
