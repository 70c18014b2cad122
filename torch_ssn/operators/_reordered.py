"""A matrix with its columns in another order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import Frame, Input, Shape
from ._base import Operator


class Reordered(Operator):
    """The columns `order` of `op`. Binding an explicit matrix gives the reordered matrix itself."""

    inverse: Tensor

    def __init__(self, op: Operator, order: np.ndarray) -> None:
        self.op, self.order = op, order

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return self.op.inputs(shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.op.output_shape(shape)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        op, order = self.op.bind(shape, frame), frame.tensor(self.order, torch.long)
        indices = {"order": order[None], "inverse": order.argsort()[None]}
        return op.restrict(order) or super().bind(shape, frame).replace(op=op, **indices)

    def forward(self, x: Tensor) -> Tensor:
        return self.op.forward(x[..., self.inverse[0]])

    def adjoint(self, y: Tensor) -> Tensor:
        return self.op.adjoint(y)[..., self.order[0]]
