"""Any operator, for the models that expect a matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .._core import Frame, Input, Shape
from ._base import Operator


class Flattened(Operator):
    """`op` on arguments of shape `shape`, as a map from vectors to vectors of `rows` entries.

    Bound operators take flat vectors anyway, so binding gives `op` itself, with all its structure.
    """

    def __init__(self, op: Operator, shape: Shape, rows: int) -> None:
        self.op, self.inner_shape, self.matrix_shape = op, shape, (rows, math.prod(shape))

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return self.op.inputs(self.inner_shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.matrix_shape[:1]

    def bind(self, shape: Shape, frame: Frame) -> Any:
        return self.op.bind(self.inner_shape, frame)

    def forward(self, x: Tensor) -> Tensor:
        raise RuntimeError("only a bound operator can be applied")

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)
