"""The Q of a conic program, whose variables are sorted by their kind of cone."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Shape
from ..operators import Dense, Sparse
from ..operators._internal import BoundSparse, Entries, Reordered


class Permuted(Reordered):
    """The rows and the columns `order` of a square `op`. An explicit matrix binds to a matrix."""

    def bind(self, shape: Shape, frame: Frame) -> Any:
        op, order = self.op.bind(shape, frame), frame.tensor(self.order, torch.long)
        inverse = order.argsort()
        if isinstance(op, Dense):
            return op.replace(matrix=op.matrix[:, order][..., order])
        if isinstance(op, Sparse):
            rows, columns, values = op.entries(frame.tensor([[0.0]]))
            return BoundSparse.of(Entries(inverse[rows], inverse[columns], values), *op.size)
        indices = {"order": order[None], "inverse": inverse[None]}
        return self.replace(op=op, shape=shape, out_shape=shape, **indices)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x)[..., self.order[0]]

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(y[..., self.inverse[0]])
