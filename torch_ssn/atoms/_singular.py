"""Norms that are functions of singular values."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._binding import SCALAR, Frame
from .._inputs import Shape
from ..jacobians import Diagonal, Jacobian, SingularSpectral, Unfolding
from ._common import Penalty, nonzero, rank_one
from ._l1 import soft_threshold, survives
from ._linf import project_l1_ball

Decomposition = tuple[Tensor, Tensor, Tensor]  # U, the descending σ, and Vᴴ


class _SingularValueAtom(Penalty):
    parameters = {"lam": SCALAR}
    traceable = False
    unfolding: Unfolding

    def bind(self, shape: Shape, frame: Frame) -> Any:
        return super().bind(shape, frame).replace(unfolding=self._unfolding_of(shape))

    def _unfolding_of(self, shape: Shape) -> Unfolding:
        if len(shape) != 2:
            raise ValueError(f"{type(self).__name__} needs a matrix, not shape {shape}")
        return Unfolding(shape)

    def _matrices(self, u: Tensor) -> Tensor:
        # A decomposition would raise for the whole batch on one item's NaN.
        return self.unfolding.matrices(u.nan_to_num(0.0, 0.0, 0.0))


class Nuclear(_SingularValueAtom):
    """lam times the sum of the singular values of a matrix."""

    def value(self, x: Tensor) -> Tensor:
        singular = torch.linalg.svdvals(self._matrices(x))
        return (self.lam * (self.unfolding.shares(x)[..., 0] * singular).flatten(1)).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        threshold = (step * self.lam)[..., None]
        left, singular, right = self._decompose(self._matrices(u.detach()), threshold.detach())
        values, kept = soft_threshold(singular, threshold), survives(singular, threshold)
        rank = max(int(kept.sum(-1).max()), 1)
        x = (left[..., :rank] * values[..., None, :rank]) @ right[..., :rank, :]
        slopes = kept.to(u.dtype)
        inner = Diagonal(slopes[..., :rank].flatten(1))
        return self.unfolding.vector(x), SingularSpectral(
            self.unfolding, left, right, singular, values.detach(), slopes, rank, inner
        )

    def _decompose(self, matrices: Tensor, threshold: Tensor) -> Decomposition:
        # Through the Gram matrix, the prox has a relative error near eps·‖X‖/threshold, and its
        # Jacobian near eps·(‖X‖/threshold)².
        gram = matrices @ matrices.mH
        squares = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        if not (squares * torch.finfo(squares.dtype).eps ** 0.5 < threshold.square()).all():
            return tuple(torch.linalg.svd(matrices, full_matrices=False))
        left = self._eigenvectors(gram).flip(-1)
        rows = left.mH @ matrices
        parts = torch.view_as_real(rows).flatten(-2) if rows.is_complex() else rows
        singular = torch.linalg.vector_norm(parts, dim=-1)
        return left, singular, rows * nonzero(singular).reciprocal()[..., None]

    def _eigenvectors(self, gram: Tensor) -> Tensor:
        return torch.linalg.eigh(gram).eigenvectors


class TensorNuclear(Nuclear):
    """lam/n₃ times the sum of the nuclear norms of the n₃ slices of the FFT along the last axis.

    The argument has shape (n₁, n₂, n₃).
    """

    def _unfolding_of(self, shape: Shape) -> Unfolding:
        if len(shape) != 3:
            raise ValueError(f"TensorNuclear needs a tensor with three axes, not shape {shape}")
        return Unfolding(shape, fourier=True)

    def _eigenvectors(self, gram: Tensor) -> Tensor:
        real, paired = self.unfolding.real_slices, slice(1, (self.shape[-1] + 1) // 2)
        vectors = torch.empty_like(gram)
        vectors[:, real] = super()._eigenvectors(gram[:, real].real)
        vectors[:, paired] = super()._eigenvectors(gram[:, paired])
        return vectors


class Spectral(_SingularValueAtom):
    """lam times the largest singular value of a matrix."""

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * torch.linalg.svdvals(self._matrices(x))[..., 0]).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        left, singular, right = torch.linalg.svd(self._matrices(u.detach()), full_matrices=False)
        excess, clipped, direction = project_l1_ball(singular[:, 0], step * self.lam)
        values = singular - excess[:, None]
        x = self.unfolding.vector((left * values[..., None, :]) @ right)
        # Beyond the tied values the prox is the identity, unless it is 0 altogether.
        rank = max(int((direction != 0).sum(-1).max()), 1)
        slopes = (~clipped).to(u.dtype)
        inner, rest = rank_one(slopes[:, :rank], direction[:, :rank], 1.0), slopes[:, -1:]
        return x, SingularSpectral(
            self.unfolding,
            left,
            right,
            singular,
            values.detach(),
            slopes[:, None],
            rank,
            inner,
            rest,
        )
