"""Jacobians of proxes that act on singular values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Shape, kth_smallest
from ._base import Factor, Jacobian, ScalarFunction
from ._diagonal import Diagonal
from ._symmetric import _times, _with_diagonal, divided_differences


@dataclass(frozen=True)
class Unfolding:
    """Reads a flat vector as C matrices of shape m×n with m ≤ n, transposing tall ones.

    Args:
        shape: One item's shape. The matrices are its last two axes.
        fourier: Take the complex slices of the real FFT along its third axis instead.
    """

    shape: Shape
    fourier: bool = False

    def matrices(self, v: Tensor) -> Tensor:
        if self.fourier:
            tubes = v.unflatten(-1, self.shape).contiguous()  # torch 2.7 refuses a stride of 0
            matrices = torch.fft.rfft(tubes).movedim(-1, -3)
            return self._turn(matrices).contiguous()
        return self._turn(v.unflatten(-1, (-1, *self.shape[-2:])))

    def vector(self, matrices: Tensor) -> Tensor:
        """The inverse of `matrices`."""
        matrices = self._turn(matrices)
        if self.fourier:
            matrices = torch.fft.irfft(matrices.movedim(-3, -1), self.shape[-1])
        return matrices.flatten(-3)

    def shares(self, like: Tensor) -> Tensor:
        """The w, (C, 1, 1) or (1, 1, 1), with ‖v‖² = Σ w_c ‖matrix c‖²."""
        if not self.fourier:
            return like.new_ones(1, 1, 1)
        depth = self.shape[-1]
        shares = like.new_full((depth // 2 + 1, 1, 1), 2 / depth)
        shares[self.real_slices] = 1 / depth  # the others stand for their conjugates too
        return shares

    @property
    def real_slices(self) -> slice:
        """The Fourier slices that have no imaginary part."""
        depth = self.shape[-1]
        return slice(0, 1) if depth % 2 else slice(0, None, depth // 2)

    def spread(self, diagonals: Tensor) -> Tensor:
        """The diagonal, on vectors, of a map that has `diagonals` on the matrices."""
        if not self.fourier:
            return self.vector(diagonals)
        mean = self._turn((self.shares(diagonals) * diagonals).sum(-3))
        return mean[..., None].expand(-1, *self.shape).flatten(1)

    def _turn(self, matrices: Tensor) -> Tensor:
        rows, columns = self.shape[:2] if self.fourier else self.shape[-2:]
        return matrices.mT if rows > columns else matrices


class SingularSpectral(Jacobian):
    """The Jacobian of U diag(σ) Vᴴ ↦ U diag(f) Vᴴ on C matrices, at a cost in proportion to a rank.

    In the singular bases, the Hermitian part of a direction is weighted by (fᵢ − fⱼ)/(σᵢ − σⱼ), its
    skew part by (fᵢ + fⱼ)/(σᵢ + σⱼ), and its part outside the span of V by fᵢ/σᵢ.

    Args:
        unfolding: How a vector is read as the C matrices.
        left: U, (B, C, m, m).
        right: Vᴴ, (B, C, m, n).
        singular: σ, (B, C, m).
        values: f, (B, C, m).
        slopes: The derivative of one value along a change that leaves the sum over its ties alone,
            (B, C, m).
        rank: How many leading values `inner` covers.
        inner: The Jacobian of those values in their singular values, of order C·rank.
        rest: Beyond those, f is rest·σ. It is (B, 1), and 0 by default.
    """

    def __init__(
        self,
        unfolding: Unfolding,
        left: Tensor,
        right: Tensor,
        singular: Tensor,
        values: Tensor,
        slopes: Tensor,
        rank: int,
        inner: Jacobian,
        rest: Tensor | None = None,
    ) -> None:
        self.unfolding, self.left, self.right, self.inner = unfolding, left, right, inner
        self.hermitian = divided_differences(singular, values, slopes, rank)
        sums = singular[..., :rank, None] + singular[..., None, :]
        ratios = (values[..., :rank, None] + values[..., None, :]) / sums
        self.skew = torch.where(sums > 0, ratios, slopes[..., :rank, None])
        self.rest = singular.new_zeros(len(singular), 1) if rest is None else rest

    def apply(self, v: Tensor) -> Tensor:
        if 4 * self._rank > self.left.shape[-1] and isinstance(self.inner, Diagonal):
            return self._apply_in_whole_bases(v)
        rows, columns = self._coordinates(v)
        new_rows, new_columns = self._weigh(rows, columns)
        rest = self.rest[..., None, None]
        change = self._embed(new_rows - rest * rows, new_columns - rest * columns)
        return torch.addcmul(change, self.rest, v)

    def _apply_in_whole_bases(self, v: Tensor) -> Tensor:
        """At a high rank this costs no more arithmetic, in a fifth of the operations."""
        own, mirrored, outside = self.cached("whole", self._whole_weights)
        rows = self.left.mH @ self.unfolding.matrices(v)
        top = rows @ self.right.mH
        top = torch.addcmul(own * top, mirrored, top.mH)
        return self.unfolding.vector(self.left @ torch.addcmul(top @ self.right, outside, rows))

    def _whole_weights(self) -> tuple[Tensor, Tensor, Tensor]:
        rank, order = self.skew.shape[-2:]
        entries = self.inner.diagonal().unflatten(-1, self.skew.shape[1:3])
        hermitian, skew = self.rest[..., None, None].repeat(2, 1, self.skew.shape[1], order, order)
        for whole, rows in (
            (hermitian, _with_diagonal(self.hermitian, entries)),
            (skew, self.skew),
        ):
            whole[..., :rank, :], whole[..., :rank] = rows, rows.mT
        outside = skew.diagonal(dim1=-2, dim2=-1)[..., None]
        return (hermitian + skew) / 2 - outside, (hermitian - skew) / 2, outside

    def map(self, function: ScalarFunction) -> SingularSpectral:
        return self.replace(
            hermitian=function(self.hermitian),
            skew=function(self.skew),
            inner=self.inner.map(function),
            rest=function(self.rest),
        )

    def scaled(self, step: Tensor) -> SingularSpectral:
        step = step[:, :1]
        return self.replace(
            hermitian=self.hermitian * step[..., None, None],
            skew=self.skew * step[..., None, None],
            inner=self.inner.scaled(step),
            rest=self.rest * step,
        )

    def diagonal(self) -> Tensor:
        squared, rest = self._squared(), self.rest[..., None, None]
        rows, columns = squared._coordinate_diagonal()
        diagonals = squared._compose(rows - rest, columns - rest)
        return (self.unfolding.spread(diagonals) + self.rest).clamp_min(0)

    def factor(self) -> Factor:
        return super().factor() if self.rest.any() else _TangentSpace(self)

    @property
    def cost(self) -> float:
        return (20.0 + 16.0 * self._rank) * (2 if self.left.is_complex() else 1)

    @property
    def _rank(self) -> int:
        return self.skew.shape[-2]

    def _coordinates(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """With the leading vectors U₁ and V₁, and U = [U₁ U₂]: U₁ᴴH and (U₂ᴴHV₁)ᴴ."""
        matrices, rank = self.unfolding.matrices(v), self._rank
        rows = self.left[..., :rank].mH @ matrices
        columns = _times((matrices @ self.right[..., :rank, :].mH).mH, self.left[..., rank:])
        return rows, columns

    def _compose(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The matrices that have these coordinates and nothing else."""
        rank = self._rank
        below = _times(columns.conj(), self.left[..., rank:].mT).mT
        left = torch.cat([self.left[..., :rank].expand_as(below), below], -1)
        return left @ torch.cat([rows, self.right[..., :rank, :].expand_as(rows)], -2)

    def _embed(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.unfolding.vector(self._compose(rows, columns))

    def _weigh(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """This Jacobian on the coordinates."""
        rank = self._rank
        top = _times(rows.conj(), self.right.mT).conj()  # conjugates only the small factor
        mirrored = torch.cat([top[..., :rank].mH, columns], -1)
        entries = top.diagonal(dim1=-2, dim2=-1).real
        changed = self.inner.apply(entries.flatten(-2)).unflatten(-1, entries.shape[-2:])
        hermitian = _with_diagonal(self.hermitian * (top + mirrored) / 2, changed.to(top.dtype))
        skew = self.skew * (top - mirrored) / 2
        outside = self._outside()
        rows = _times(hermitian + skew - outside * top, self.right) + outside * rows
        return rows, (hermitian - skew)[..., rank:]

    def _outside(self) -> Tensor:
        return self.skew.diagonal(dim1=-2, dim2=-1)[..., None]

    def _squared(self) -> SingularSpectral:
        return self.replace(left=self.left.abs().square(), right=self.right.abs().square())

    def _coordinate_diagonal(self) -> tuple[Tensor, Tensor]:
        """An estimate of the diagonal of `_weigh`, when called on `_squared`."""
        entries = self.inner.diagonal().unflatten(-1, self.skew.shape[1:3])
        weights, outside = (
            _with_diagonal((self.hermitian + self.skew) / 2, entries),
            self._outside(),
        )
        return (weights - outside) @ self.right + outside, weights[..., self._rank :]


class _TangentSpace(Factor):
    """The square root on the r(m + n − r) coordinates that are tangent to the rank-r matrices."""

    def __init__(self, matrix: SingularSpectral) -> None:
        self.matrix, self.root = matrix, matrix.map(Tensor.sqrt)
        (_, count, rank, height), length = matrix.skew.shape, matrix.right.shape[-1]
        self.lengths = (length, height - rank)
        self.layout = (count, rank, sum(self.lengths), 2 if matrix.left.is_complex() else 1)
        self.width = torch.Size(self.layout).numel()
        self.scale = matrix.unfolding.shares(matrix.skew).sqrt()[None]

    def expand(self, s: Tensor) -> Tensor:
        rows, columns = (self._unpack(s) / self.scale).split_with_sizes(self.lengths, -1)
        return self.root._embed(*self.root._weigh(rows, columns))

    def reduce(self, v: Tensor) -> Tensor:
        return _pack(torch.cat(self.root._weigh(*self.root._coordinates(v)), -1) * self.scale)

    def preconditioner(self, d: Tensor) -> Callable[[Tensor], Tensor]:
        """Exact for a constant d. Entries too few to fill the space must not set that constant."""
        cap = kth_smallest(d, max(d.shape[-1] - self.width // 2, 1))
        level = torch.where(cap > 0, d.minimum(cap), d).mean(-1, keepdim=True)
        inverse = self.matrix.scaled(level).map(lambda e: (1 + e).reciprocal())

        def apply(s: Tensor) -> Tensor:
            parts = inverse._weigh(*self._unpack(s).split_with_sizes(self.lengths, -1))
            return _pack(torch.cat(parts, -1))

        return apply

    def reduce_diagonal(self, d: Tensor) -> Tensor:
        entries = torch.cat(self.matrix._squared()._coordinate_diagonal(), -1).clamp_min(0)
        return entries[..., None].expand(-1, *self.layout).flatten(1) * d.mean(-1, keepdim=True)

    def _unpack(self, s: Tensor) -> Tensor:
        parts = s.unflatten(-1, self.layout).unbind(-1)
        return torch.complex(*parts) if len(parts) == 2 else parts[0]


def _pack(s: Tensor) -> Tensor:
    return torch.view_as_real(s).flatten(-4) if s.is_complex() else s.flatten(-3)
