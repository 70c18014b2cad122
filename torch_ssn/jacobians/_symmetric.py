"""Jacobians of proxes that act on the eigenvalues of symmetric matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from ._base import Factor, Jacobian, ScalarFunction


def divided_differences(points: Tensor, values: Tensor, slopes: Tensor, rank: int) -> Tensor:
    """(valuesᵢ − valuesⱼ)/(pointsᵢ − pointsⱼ) for i < rank; `slopes` serve where points meet."""
    gap = points[..., :rank, None] - points[..., None, :]
    rise = values[..., :rank, None] - values[..., None, :]
    sizes = torch.maximum(points.abs(), values.abs())
    reach = torch.maximum(sizes[..., :rank, None], sizes[..., None, :])
    meet = gap.abs() <= torch.finfo(gap.dtype).eps ** 0.5 * reach
    limit = (slopes[..., :rank, None] + slopes[..., None, :]) / 2
    return torch.where(meet, limit, rise / gap).clamp(0, 1)


class SymmetricSpectral(Jacobian):
    """H ↦ U (Ω ∘ UᵀHU) Uᵀ on C symmetric n×n blocks, at a cost in proportion to a rank r.

    Skew-symmetric matrices have the eigenvalue `skew`, which starts as 0.

    Args:
        basis: U, (B, C, n, n).
        weights: The first r rows of the symmetric Ω, (B, C, r, n).
        inner: A Jacobian of order C·r. The first r diagonal entries of UᵀHU go through it instead.
        rest: The constant in the trailing block of Ω.
    """

    def __init__(self, basis: Tensor, weights: Tensor, inner: Jacobian, rest: float = 0.0) -> None:
        self.basis, self.weights, self.inner = basis, weights, inner
        self.rest = basis.new_full((*basis.shape[:2], 1, 1), rest)
        self.skew = torch.zeros_like(self.rest)

    def apply(self, v: Tensor) -> Tensor:
        matrix = self._matrices(v)
        symmetric = (matrix + matrix.mT) / 2
        rows = self._to_rows(symmetric)
        changed = _with_diagonal(self.weights * rows, self._apply_inner(rows)) - self.rest * rows
        result = self._from_rows(changed * self._halves())
        result = torch.addcmul(result, self.rest - self.skew, symmetric)
        return torch.addcmul(result, self.skew, matrix).flatten(-3)

    def map(self, function: ScalarFunction) -> SymmetricSpectral:
        return self.replace(
            weights=function(self.weights),
            inner=self.inner.map(function),
            rest=function(self.rest),
            skew=function(self.skew),
        )

    def scaled(self, step: Tensor) -> SymmetricSpectral:
        _, blocks, rank, order = self.weights.shape
        step = step[:, :: order * order].expand(-1, blocks)
        each = step[..., None, None]
        return self.replace(
            weights=self.weights * each,
            inner=self.inner.scaled(step.repeat_interleave(rank, -1)),
            rest=self.rest * each,
            skew=self.skew * each,
        )

    def diagonal(self) -> Tensor:
        squared = self.replace(basis=self.basis.square())
        rows = (self._weights_with_inner() - self.rest) * self._halves()
        return (squared._from_rows(rows) + self.rest).clamp_min(0).flatten(-3)

    def factor(self) -> Factor:
        if (self.rest + self.skew).any():
            return super().factor()
        return _LeadingRows(self)

    @property
    def cost(self) -> float:
        return 10.0 + 8.0 * self.weights.shape[-2]

    def _matrices(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, self.basis.shape[1:])

    def _to_rows(self, matrix: Tensor) -> Tensor:
        """The first r rows of Uᵀ matrix U."""
        leading = self.basis[..., : self.weights.shape[-2]]
        return _times(_times(matrix.mT, leading).mT, self.basis)

    def _from_rows(self, rows: Tensor) -> Tensor:
        """M + Mᵀ, where UᵀMU starts with `rows` and is zero below."""
        leading = self.basis[..., : self.weights.shape[-2]]
        half = _times(_times(rows, self.basis.mT).mT, leading.mT)
        return half + half.mT

    def _halves(self) -> Tensor:
        """`_from_rows` counts the leading r×r block twice."""
        rank, order = self.weights.shape[-2:]
        halves = self.weights.new_ones(order)
        halves[:rank] = 0.5
        return halves

    def _apply_inner(self, rows: Tensor) -> Tensor:
        entries = rows.diagonal(dim1=-2, dim2=-1)
        return self.inner.apply(entries.flatten(-2)).unflatten(-1, entries.shape[-2:])

    def _weights_with_inner(self) -> Tensor:
        entries = self.inner.diagonal().unflatten(-1, self.weights.shape[1:3])
        return _with_diagonal(self.weights, entries)


def _times(matrices: Tensor, right: Tensor) -> Tensor:
    if matrices.ndim == right.ndim:
        return matrices @ right
    return torch.einsum("...bcij,bcjk->...bcik", matrices, right)  # matmul would copy `right`


def _with_diagonal(rows: Tensor, entries: Tensor) -> Tensor:
    return torch.diagonal_scatter(rows, entries, dim1=-2, dim2=-1)


class _LeadingRows(Factor):
    """Coordinates in the upper triangle of the first r rows of UᵀHU."""

    def __init__(self, matrix: SymmetricSpectral) -> None:
        root = matrix.map(Tensor.sqrt)
        self.root = root.replace(weights=root.weights.triu(1) * 0.5**0.5)
        self.matrix = matrix
        self.width = matrix.weights[0].numel()
        _, blocks, rank, order = matrix.weights.shape
        if blocks == 1:
            self.congruence_cost = rank * order**2 * ((rank + 3) * order / 2 + 100 * rank)

    def expand(self, s: Tensor) -> Tensor:
        rows = s.unflatten(-1, self.root.weights.shape[1:])
        return self.root._from_rows(self._weigh(rows)).flatten(-3)

    def reduce(self, v: Tensor) -> Tensor:
        matrix = self.root._matrices(v)
        return self._weigh(self.root._to_rows(matrix + matrix.mT)).flatten(-3)

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        squared = self.matrix.replace(basis=self.matrix.basis.square())
        rows = squared._to_rows(squared._matrices(d))
        return (self.matrix._weights_with_inner().triu() * rows).flatten(-3)

    def congruence(self, d: Tensor) -> Tensor:
        # A column of W is u aᵀ + a uᵀ for a leading vector u, and for two such vectors the form
        # Σ d ∘ (u aᵀ + a uᵀ) ∘ (v bᵀ + b vᵀ) is aᵀ(diag(d (u ∘ v)) + d ∘ v uᵀ)b, times two.
        basis, weights = self.root.basis[:, 0], self.root.weights[:, 0]
        rank, order = weights.shape[-2:]
        d = d.unflatten(-1, (order, order))
        d, leading = d + d.mT, basis[..., :rank]
        weights = _with_diagonal(weights, torch.full_like(weights[..., 0], 0.5)).unsqueeze(1)
        columns, weighted = basis.unsqueeze(2) * weights, leading.unsqueeze(-1) * weights
        whole = d.new_empty(len(columns), self.width, self.width)
        for k in range(rank):  # a row of blocks up to the diagonal, and its mirror image
            scaled, start, stop = d * leading[:, None, :, k], k * order, (k + 1) * order
            forms = columns[:, :, : k + 1] * (scaled @ leading[..., : k + 1]).unsqueeze(-1)
            forms.addcmul_(weighted[:, :, : k + 1], (scaled @ basis).unsqueeze(2))
            blocks = columns[:, :, k].mT @ forms.flatten(2)
            whole[:, start:stop, :stop] = blocks
            whole[:, :start, start:stop] = blocks[..., :start].mT
        for side in (whole, whole.mT):  # the diagonal of UᵀHU goes through `inner`
            diagonal = side[..., :: order + 1].transpose(0, 1)
            diagonal.copy_(self.root.inner.apply(diagonal))
        return whole

    def _weigh(self, rows: Tensor) -> Tensor:
        return _with_diagonal(self.root.weights * rows, self.root._apply_inner(rows) / 2)
