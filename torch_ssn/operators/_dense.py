"""Dense matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import MATRIX, Frame, Input, Shape, describe, real_input, times
from ._base import Entries, Operator
from ._columnwise import Columnwise, acts_on_columns, product_shape

_COPY_LIMIT = 1 << 23  # entries; a larger matrix is not worth its transposed copy in memory


class Dense(Operator):
    """x ↦ matrix · vec(x), for a matrix of shape (..., m, n). `name` is used in error messages.

    A variable X of shape (n, k) with k > 1 is mapped to matrix · X, of shape (m, k).
    """

    parameters = {"matrix": MATRIX}

    def __init__(self, matrix: Any, *, name: str = "matrix") -> None:
        self.matrix, self.name = real_input(matrix, name), name
        if self.matrix.ndim < 2:
            raise ValueError(f"{name} must have shape (..., m, n), not {tuple(self.matrix.shape)}")

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield describe(self.name, self.matrix, MATRIX, shape)

    def output_shape(self, shape: Shape) -> Shape:
        return product_shape(self.name, self.matrix.shape[-2:], shape)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        if acts_on_columns(self.matrix.shape[-1], shape):
            return Columnwise(self).bind(shape, frame)
        return super().bind(shape, frame)

    def forward(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return times(y, self.matrix)

    @property
    def cost(self) -> float:
        return math.prod(self.size)

    @property
    def is_dense(self) -> bool:
        return True

    def squared(self, like: Tensor) -> Dense:
        return self.cached("squared", lambda: self.replace(matrix=self.matrix.square()))

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        (m, n), batch = self.size, len(self.matrix)
        if batch > 1:
            index = index + n * torch.arange(batch, device=index.device).unsqueeze(-1)
        if batch > 1 or m * n <= _COPY_LIMIT or self.matrix.mT.is_contiguous():
            rows = self.cached("transposed", lambda: self.matrix.mT.reshape(-1, m).contiguous())
            return rows.index_select(0, index.flatten()).unflatten(0, index.shape)
        chosen = self.matrix[0].gather(1, index.reshape(1, -1).expand(m, -1))
        return chosen.T.contiguous().unflatten(0, index.shape)

    def to_dense(self, like: Tensor) -> Tensor:
        return self.matrix

    def diagonal(self, like: Tensor) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def restrict(self, index: Tensor) -> Dense:
        if self.matrix.mT.is_contiguous():
            matrix = self.matrix.mT.index_select(1, index).mT
        else:
            matrix = self.matrix.gather(-1, index.expand(*self.matrix.shape[:2], -1))
        return self.replace(matrix=matrix, shape=(len(index),))

    def entries(self, like: Tensor) -> Entries:
        rows, columns = (self.matrix != 0).any(0).nonzero(as_tuple=True)
        return Entries(rows, columns, self.matrix[:, rows, columns])


class BoundDense(Dense):
    """A matrix, (B or 1, m, n), that the library builds for itself, bound from the start."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.shape, self.out_shape = matrix, (matrix.shape[2],), (matrix.shape[1],)
