"""A block matrix of bound operators: a row per term or constraint, a column per variable block."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate

import torch
from torch import Tensor

from .._core import Shape, join
from ._base import Entries, Operator


class Grid(Operator):
    """`blocks[k]` sits at the (row, column) `places[k]`; all other blocks are zero."""

    def __init__(
        self,
        blocks: tuple[Operator, ...],
        places: tuple[tuple[int, int], ...],
        heights: tuple[int, ...],
        widths: tuple[int, ...],
    ) -> None:
        self.blocks, self.places, self.heights, self.widths = blocks, places, heights, widths
        self.shape, self.out_shape = (sum(widths),), (sum(heights),)

    @staticmethod
    def of(
        blocks: dict[tuple[int, int], Operator], heights: tuple[int, ...], widths: tuple[int, ...]
    ) -> Operator:
        if len(blocks) == len(heights) == len(widths) == 1:
            return blocks[0, 0]
        return Grid(tuple(blocks.values()), tuple(blocks), heights, widths)

    def output_shape(self, shape: Shape) -> Shape:
        return self.out_shape

    def forward(self, x: Tensor) -> Tensor:
        parts = x.split_with_sizes(self.widths, -1)
        images = [(i, op.forward(parts[j])) for op, (i, j) in zip(self.blocks, self.places)]
        return _assemble(images, self.heights, x)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = y.split_with_sizes(self.heights, -1)
        images = [(j, op.adjoint(parts[i])) for op, (i, j) in zip(self.blocks, self.places)]
        return _assemble(images, self.widths, y)

    @property
    def cost(self) -> float:
        return sum(op.cost for op in self.blocks)

    @property
    def is_dense(self) -> bool:
        return 4 * sum(op.cost for op in self.blocks if op.is_dense) > self.size[0] * self.size[1]

    @property
    def is_selection(self) -> bool:
        rows = {row for row, _ in self.places}
        return len(rows) == len(self.places) and all(op.is_selection for op in self.blocks)

    def squared(self, like: Tensor) -> Grid:
        return self.replace(blocks=tuple(op.squared(like) for op in self.blocks))

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        starts = list(accumulate(self.widths, initial=0))
        images = []
        for op, (i, j) in zip(self.blocks, self.places):
            if len(self.widths) == 1:
                images.append((i, op.columns(index, like)))
                continue
            local = index - starts[j]
            own = local.clamp(0, self.widths[j] - 1)
            images.append((i, op.columns(own, like) * (own == local).unsqueeze(-1)))
        return _assemble(images, self.heights, like.new_empty(*index.shape, 0))

    def to_dense(self, like: Tensor) -> Tensor:
        if len(self.widths) > 1 or len(self.blocks) < len(self.heights):
            return super().to_dense(like)
        blocks = [op.to_dense(like) for op in self.blocks]
        return torch.cat([block.expand(max(map(len, blocks)), -1, -1) for block in blocks], 1)

    def restrict(self, index: Tensor) -> Grid | None:
        starts = accumulate(self.widths, initial=0)
        kept = [index[(index >= at) & (index < at + n)] - at for at, n in zip(starts, self.widths)]
        blocks = self._collect(
            lambda op, i, j: op if len(kept[j]) == self.widths[j] else op.restrict(kept[j])
        )
        if blocks is None:
            return None
        return Grid(blocks, self.places, self.heights, tuple(len(own) for own in kept))

    def entries(self, like: Tensor) -> Entries | None:
        tops = list(accumulate(self.heights, initial=0))
        lefts = list(accumulate(self.widths, initial=0))

        def placed(op: Operator, i: int, j: int) -> Entries | None:
            own = op.entries(like)
            return own and Entries(own.rows + tops[i], own.columns + lefts[j], own.values)

        parts = self._collect(placed)
        if parts is None:
            return None
        if not parts:
            nowhere = like.new_zeros(0, dtype=torch.long)
            return Entries(nowhere, nowhere, like.new_zeros(1, 0))
        rows, columns, values = zip(*parts)
        counts = tuple(len(own) for own in rows)
        batch = max(len(own) for own in values)
        spread = [own.expand(batch, count) for own, count in zip(values, counts)]
        return Entries(torch.cat(rows), torch.cat(columns), torch.cat(spread, -1))

    def row(self, index: int) -> Operator:
        """One row of blocks."""
        own = {(0, j): op for op, (i, j) in zip(self.blocks, self.places) if i == index}
        return Grid.of(own, self.heights[index : index + 1], self.widths)

    def _collect(self, function: Callable[[Operator, int, int], object]) -> tuple | None:
        """`function` of each block and its place; None if it gives None for any."""
        results = tuple(function(op, *place) for op, place in zip(self.blocks, self.places))
        return None if any(result is None for result in results) else results


def _assemble(images: list[tuple[int, Tensor]], sizes: tuple[int, ...], like: Tensor) -> Tensor:
    """Add up the images that belong to the same block, and join the blocks."""
    sums: dict[int, Tensor] = {}
    for block, image in images:
        sums[block] = sums[block] + image if block in sums else image
    if len(sizes) == 1 and sums:
        return sums[0]
    lead = like.shape[:-1]
    return join(
        [sums[k] if k in sums else like.new_zeros(*lead, 1) for k in range(len(sizes))], sizes
    )
