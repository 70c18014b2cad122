"""Dense matrices."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from torch import Tensor

from .._core import MATRIX, Frame, Input, Shape, describe, is_tracked, real_input, times
from ._base import Entries, Operator
from ._columnwise import Columnwise, acts_on_columns, product_shape

_COPY_LIMIT = 1 << 23  # entries; a larger matrix is not worth its transposed copy in memory
_LEAST_NARROW = 1 << 22  # entries; a smaller matrix is widened at once
_PIECE, _PIECE_OFF_CPU = 1 << 19, 1 << 24  # entries that a product widens at a time
_PIECEWISE_PRODUCTS = 6  # which together cost about as much more as a wide copy does


class Full(Operator):
    """A matrix all of whose entries are stored."""

    @property
    def cost(self) -> float:
        return math.prod(self.size)

    @property
    def is_dense(self) -> bool:
        return True


class Dense(Full):
    """x ↦ matrix · vec(x), of shape (m,).

    A variable X of shape (n, k) with k > 1 is mapped to matrix · X, of shape (m, k).

    Args:
        matrix: (..., m, n).
        name: What error messages call the matrix.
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
        if self._stays_narrow(frame):
            bound = Narrow(frame.tensor(self.matrix, torch.float32)[None], frame.tensor([[0.0]]))
            return bound.replace(shape=shape, out_shape=self.output_shape(shape))
        return super().bind(shape, frame)

    def _stays_narrow(self, frame: Frame) -> bool:
        """Not for derivatives, which take many exact products, nor if square, as a Q is."""
        *batch, m, n = self.matrix.shape
        is_narrow = self.matrix.dtype in (torch.float32, "float32") and frame.dtype == torch.float64
        is_plain = type(self) is Dense and not (batch or m == n or frame.is_saved)
        return is_narrow and is_plain and m * n >= _LEAST_NARROW

    def forward(self, x: Tensor) -> Tensor:
        return times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return times(y, self.matrix)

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


class Narrow(Full):
    """A large float32 matrix, (1, m, n), in a float64 solve. It is bound from the start.

    A wide copy takes twice its memory and the time of ten products, and a working set needs none.
    Products are exact in their vector's precision; what is cut out has the precision of `like`.
    """

    def __init__(self, matrix: Tensor, like: Tensor) -> None:
        self.matrix, self.like, self.is_squared = matrix, like, False
        self.shape, self.out_shape = (matrix.shape[2],), (matrix.shape[1],)

    def output_shape(self, shape: Shape) -> Shape:
        return self.out_shape

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, False)

    def _times(self, v: Tensor, is_transposed: bool) -> Tensor:
        matrix = self.matrix
        if v.dtype != matrix.dtype or self.is_squared:
            is_early = next(self.cached("products", count)) < _PIECEWISE_PRODUCTS
            if is_early and self.if_cached("wide") is None and not is_tracked(v, matrix):
                return self._piecewise(v, matrix[0].T if is_transposed else matrix[0])
            matrix = self.to_dense(v).to(v.dtype)
        return times(v, matrix.mT if is_transposed else matrix)

    def _piecewise(self, v: Tensor, matrix: Tensor) -> Tensor:
        """v · matrix, in pieces that are contiguous in memory."""
        axis = int(matrix.stride(0) < matrix.stride(1))
        size = max((_PIECE if v.is_cpu else _PIECE_OFF_CPU) // matrix.shape[1 - axis], 1)
        buffer = torch.empty_like(matrix.split(size, axis)[0], dtype=v.dtype)
        rows, image = v.flatten(0, -2), v.new_zeros(v.shape[:-1].numel(), matrix.shape[1])
        sides = (image if axis else rows).split(size, 1)
        for piece, own in zip(matrix.split(size, axis), sides):
            wide = buffer.narrow(axis, 0, piece.shape[axis]).copy_(piece)
            wide = wide.square_() if self.is_squared else wide
            own.copy_(rows @ wide) if axis else image.addmm_(own, wide)
        return image.unflatten(0, v.shape[:-1])

    @property
    def is_narrow(self) -> bool:
        return True

    def squared(self, like: Tensor) -> Narrow:
        return self.cached("squared", lambda: self.replace(is_squared=True))

    def _widened(self, part: Tensor) -> Tensor:
        part = part.to(self.like.dtype)
        return part.square() if self.is_squared else part

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        return self.restrict(index.flatten()).matrix[0].T.contiguous().unflatten(0, index.shape)

    def to_dense(self, like: Tensor) -> Tensor:
        if is_tracked(self.matrix):
            return self._widened(self.matrix)
        return self.cached("wide", lambda: self._widened(self.matrix))

    def restrict(self, index: Tensor) -> Dense:
        return BoundDense(self._widened(BoundDense(self.matrix).restrict(index).matrix))

    def entries(self, like: Tensor) -> Entries:
        return BoundDense(self.to_dense(like)).entries(like)
