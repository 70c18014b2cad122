"""A matrix that acts on a matrix variable from the left."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Input, Shape, gather, scatter_sum
from ._base import Entries, Operator
from ._grid import Grid


def acts_on_columns(width: int, shape: Shape) -> bool:
    """Whether a matrix of `width` columns fits a variable's columns, and not all its entries."""
    return len(shape) == 2 and width == shape[0] != math.prod(shape)


def product_shape(name: str, matrix_shape: Shape, shape: Shape) -> Shape:
    m, n = matrix_shape
    if acts_on_columns(n, shape):
        return m, shape[1]
    if n != math.prod(shape):
        raise ValueError(f"{name} has {n} columns, but the variable has shape {shape}")
    return (m,)


class Columnwise(Operator):
    """X ↦ AX, where `op` is the matrix A. On flat vectors that is A ⊗ I, which is never formed."""

    count: int  # of the columns of X
    places: Tensor | None = None  # (1, k): the entries of X that `restrict` has left, if not all

    def __init__(self, op: Operator) -> None:
        self.op = op

    @staticmethod
    def within(K: Operator) -> Columnwise | None:
        """A bound K as one such map, even if it adds up several blocks, as with an intercept."""
        if not isinstance(K, Grid):
            return K if isinstance(K, Columnwise) else None
        blocks = {j: op for op, (_, j) in zip(K.blocks, K.places) if isinstance(op, Columnwise)}
        if len(K.heights) > 1 or len(blocks) < len(K.widths):
            return None
        parts = [blocks[j] for j in range(len(blocks))]
        if len({part.count for part in parts}) > 1:
            return None
        widths = tuple(part.op.size[1] for part in parts)
        op = Grid.of(
            {(0, j): part.op for j, part in enumerate(parts)}, parts[0].op.size[:1], widths
        )
        whole = parts[0].replace(op=op, shape=K.shape)
        if all(part.places is None for part in parts):
            return whole
        device = next(part.places.device for part in parts if part.places is not None)
        starts = accumulate(widths, initial=0)
        places = [
            start * part.count
            + (
                torch.arange(part.size[1], device=device)[None]
                if part.places is None
                else part.places
            )
            for part, start in zip(parts, starts)
        ]
        return whole.replace(places=torch.cat(places, -1))

    def inputs(self, shape: Shape) -> Iterator[Input]:
        return self.op.inputs(shape[:1])

    def output_shape(self, shape: Shape) -> Shape:
        return *self.op.output_shape(shape[:1]), shape[1]

    def bind(self, shape: Shape, frame: Frame) -> Any:
        return super().bind(shape, frame).replace(op=self.op.bind(shape[:1], frame), count=shape[1])

    def forward(self, x: Tensor) -> Tensor:
        if self.places is not None:
            x = scatter_sum(x, self.places, self.op.size[1] * self.count)
        return _joined(self.op.forward(self._apart(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        x = _joined(self.op.adjoint(self._apart(y)))
        return x if self.places is None else gather(x, self.places)

    @property
    def cost(self) -> float:
        return self.count * self.op.cost

    @property
    def is_dense(self) -> bool:
        return self.count <= 2 and self.op.is_dense

    def squared(self, like: Tensor) -> Columnwise:
        return self.replace(op=self.op.squared(like))

    def located(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The row and the column of X in which each of the entries `index` lies."""
        flat = index if self.places is None else self.places[0][index]
        return flat // self.count, flat % self.count

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        rows, columns = self.located(index)
        is_own = columns.unsqueeze(-1) == torch.arange(self.count, device=index.device)
        return (self.op.columns(rows, like).unsqueeze(-1) * is_own.unsqueeze(-2)).flatten(-2)

    def restrict(self, index: Tensor) -> Columnwise | None:
        rows, columns = self.located(index)
        used, rows = rows.unique(return_inverse=True)
        if (op := self.op.restrict(used)) is None:
            return None
        is_whole = len(index) == len(used) * self.count
        places = None if is_whole else (rows * self.count + columns)[None]
        return self.replace(op=op, places=places, shape=(len(index),))

    def entries(self, like: Tensor) -> Entries | None:
        if (own := self.op.entries(like)) is None:
            return None
        shifts = torch.arange(self.count, device=like.device)
        rows, columns = ((self.count * index[:, None] + shifts).flatten() for index in own[:2])
        values = own.values.repeat_interleave(self.count, -1)
        if self.places is None:
            return Entries(rows, columns, values)
        slots = rows.new_full((self.op.size[1] * self.count,), -1)
        slots[self.places[0]] = torch.arange(self.size[1], device=like.device)
        kept = slots[columns] >= 0
        return Entries(rows[kept], slots[columns[kept]], values[:, kept])

    def _apart(self, v: Tensor) -> Tensor:
        """The columns of flat matrices, along a new first axis."""
        return v.unflatten(-1, (-1, self.count)).movedim(-1, 0).contiguous()


def _joined(columns: Tensor) -> Tensor:
    return columns.movedim(0, -1).flatten(-2)
