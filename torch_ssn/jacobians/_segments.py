"""Jacobians that are diagonal plus low rank within each group, run or cone."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import gather, padded_nonzero, scatter_sum
from ._base import Factor, Jacobian, ScalarFunction


class Segments(Jacobian):
    """diag(base) + Σ (e − base) u uᵀ, summed over the segments and their directions u.

    Within a segment, `base` and each e are constant wherever a direction is not zero.

    Args:
        base: (B, n).
        labels: Each entry's segment, (B, n) or (1, n). A segment need not be contiguous.
        count: The number of segments, above every label.
        directions: The u, each (B, n). Within one segment they are orthonormal, or zero.
        eigenvalues: The e, one (B, n) tensor for each direction.
    """

    def __init__(
        self,
        base: Tensor,
        labels: Tensor,
        count: int,
        directions: tuple[Tensor, ...],
        eigenvalues: tuple[Tensor, ...],
    ) -> None:
        self.base, self.labels, self.count = base, labels, count
        self.directions, self.eigenvalues = directions, eigenvalues

    def apply(self, v: Tensor) -> Tensor:
        # Splitting v first keeps a small eigenvalue accurate beside a huge base.
        along = [
            u * gather(scatter_sum(u * v, self.labels, self.count), self.labels)
            for u in self.directions
        ]
        result = self.base * (v - sum(along[1:], along[0]))
        for part, eigenvalue in zip(along, self.eigenvalues):
            result = torch.addcmul(result, eigenvalue, part)
        return result

    def map(self, function: ScalarFunction) -> Segments:
        eigenvalues = tuple(function(e) for e in self.eigenvalues)
        return self.replace(base=function(self.base), eigenvalues=eigenvalues)

    def scaled(self, step: Tensor) -> Segments:
        return self.map(lambda values: values * step)

    def masked(self, keep: Tensor) -> Segments:
        return self.scaled(keep).replace(directions=tuple(u * keep for u in self.directions))

    def diagonal(self) -> Tensor:
        result = self.base
        for u, eigenvalue in zip(self.directions, self.eigenvalues):
            result = result + (eigenvalue - self.base) * u.square()
        return result.clamp_min(0)

    def factor(self) -> Factor:
        return _ActiveSegments(self)

    @property
    def cost(self) -> float:
        return 8.0 * len(self.directions)


class _ActiveSegments(Factor):
    """The square root on the active entries, with one column for a segment of rank one."""

    support: Tensor

    def __init__(self, matrix: Segments) -> None:
        active = matrix.base > 0
        for u, eigenvalue in zip(matrix.directions, matrix.eigenvalues):
            active = active | ((u != 0) & (eigenvalue > 0))
        self.support, real = padded_nonzero(active)
        self.size, self.width = active.shape[-1], self.support.shape[-1]
        kept = matrix.map_tensors(lambda t: gather(t, self.support)).masked(real)
        if kept.count > self.width:
            labels, count = _renumber(kept.labels, kept.count)
            kept = kept.replace(labels=labels, count=count)
        self.root, self.squares = kept.map(Tensor.sqrt), kept.diagonal()
        self.column: Tensor | None = None
        if len(kept.directions) == 1:
            self._merge_runs(kept, real)

    def _merge_runs(self, kept: Segments, real: Tensor) -> None:
        in_run = kept.base == 0
        own = kept.count + torch.arange(self.width, device=real.device)
        slots = torch.where(in_run, kept.labels, own)
        # Padding has weight zero, so it may join any column.
        column, width = _renumber(torch.where(real, slots, slots[:, :1]), kept.count + self.width)
        if width < self.width:
            self.column, self.width = column, width
            self.weight = torch.where(in_run, kept.directions[0], 1.0)
            self.squares = torch.where(in_run, kept.eigenvalues[0], self.squares)

    def expand(self, s: Tensor) -> Tensor:
        if self.column is not None:
            s = self.weight * gather(s, self.column)
        return scatter_sum(self.root.apply(s), self.support, self.size)

    def reduce(self, v: Tensor) -> Tensor:
        return self.reduce_support(gather(v, self.support))

    def reduce_support(self, v: Tensor) -> Tensor:
        v = self.root.apply(v)
        return v if self.column is None else scatter_sum(self.weight * v, self.column, self.width)

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        d = self.squares * gather(d, self.support)
        if self.column is None:
            return d
        return scatter_sum(self.weight.square() * d, self.column, self.width)


def _renumber(labels: Tensor, count: int) -> tuple[Tensor, int]:
    """Close the gaps among each row's labels; also gives the most that a row has."""
    rank = labels.new_zeros(len(labels), count).scatter_(-1, labels, 1).cumsum(-1)
    return rank.gather(-1, labels) - 1, int(rank[:, -1].max())
