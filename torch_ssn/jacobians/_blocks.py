"""Jacobians of a sum of functions of separate blocks."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import torch
from torch import Tensor

from .._core import join, split
from ._base import Factor, Jacobian, ScalarFunction
from ._diagonal import Diagonal


class BlockDiagonal(Jacobian):
    """Jacobians down the diagonal.

    Args:
        parts: The blocks, in order.
        sizes: Their orders, which add up to n.
    """

    def __init__(self, parts: tuple[Jacobian, ...], sizes: tuple[int, ...]) -> None:
        self.parts, self.sizes = parts, sizes

    @staticmethod
    def of(parts: tuple[Jacobian, ...], sizes: tuple[int, ...]) -> Jacobian:
        """The simplest form that holds these blocks."""
        if all(isinstance(part, Diagonal) for part in parts):
            return Diagonal(join([part.diagonal() for part in parts], sizes))
        return BlockDiagonal(parts, sizes)

    def apply(self, v: Tensor) -> Tensor:
        blocks = split(v, self.sizes)
        return torch.cat([part.apply(block) for part, block in zip(self.parts, blocks)], -1)

    def map(self, function: ScalarFunction) -> BlockDiagonal:
        return BlockDiagonal(tuple(part.map(function) for part in self.parts), self.sizes)

    def scaled(self, step: Tensor) -> BlockDiagonal:
        steps = split(step, self.sizes)
        return self.replace(parts=tuple(part.scaled(s) for part, s in zip(self.parts, steps)))

    def diagonal(self) -> Tensor:
        return join([part.diagonal() for part in self.parts], self.sizes)

    def factor(self) -> Factor:
        return _BlockFactor(tuple(part.factor() for part in self.parts), self.sizes)

    @property
    def cost(self) -> float:
        return sum(part.cost * size for part, size in zip(self.parts, self.sizes)) / sum(self.sizes)


def leaves(matrix: Jacobian, start: int = 0) -> Iterator[tuple[int, Jacobian]]:
    """The innermost blocks, each with the index at which it starts."""
    if not isinstance(matrix, BlockDiagonal):
        yield start, matrix
        return
    for part, size in zip(matrix.parts, matrix.sizes):
        yield from leaves(part, start)
        start += size


class _BlockFactor(Factor):
    def __init__(self, parts: tuple[Factor, ...], sizes: tuple[int, ...]) -> None:
        self.parts, self.sizes = parts, sizes
        self.widths = tuple(part.width for part in parts)
        self.width = sum(self.widths)
        supports = [part.support for part in parts if part.support is not None]
        if len(supports) == len(parts):
            self.lengths = tuple(support.shape[-1] for support in supports)
            starts = accumulate(sizes, initial=0)
            self.support = join([index + at for index, at in zip(supports, starts)], self.lengths)

    def expand(self, s: Tensor) -> Tensor:
        return self._blockwise("expand", s, self.widths)

    def reduce(self, v: Tensor) -> Tensor:
        return self._blockwise("reduce", v, self.sizes)

    def reduce_support(self, v: Tensor) -> Tensor:
        return self._blockwise("reduce_support", v, self.lengths)

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        return self._blockwise("reduce_diagonal", d, self.sizes)

    def _blockwise(self, method: str, v: Tensor, sizes: tuple[int, ...]) -> Tensor:
        blocks = split(v, sizes)
        return torch.cat([getattr(part, method)(b) for part, b in zip(self.parts, blocks)], -1)
