"""Norms that are functions of singular values."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import SCALAR, Frame, Shape, eigh, nonzero, svd
from ..jacobians import Diagonal, Jacobian, SingularSpectral, Unfolding
from ._common import Penalty, rank_one
from ._decompositions import singular_values
from ._l1 import soft_threshold, survives
from ._linf import project_l1_ball
from ._perturbation import Decomposition, change_of, leading_part
from ._subspace import LeadingSingularSpace


class _SingularValueAtom(Penalty):
    parameters = {"lam": SCALAR}
    homogeneous = True
    costly, traceable = True, False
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

    def _singular_values(self, x: Tensor) -> Tensor:
        return singular_values(x.nan_to_num(0.0, 0.0, 0.0), self.unfolding, type(self).__name__)


class Nuclear(_SingularValueAtom):
    """lam times the sum of the singular values of a matrix, (m, n).

    Args:
        lam: The factor, not negative, (...).
    """

    tracker: LeadingSingularSpace | None = None

    def approximate(self) -> Nuclear:
        return self.replace(tracker=LeadingSingularSpace())

    def value(self, x: Tensor) -> Tensor:
        singular = self._singular_values(x)
        return (self.lam * (self.unfolding.shares(x)[..., 0] * singular).flatten(1)).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, (left, singular, right), values, kept, rank = self._shrink(u, step, complete=True)
        slopes = kept.to(u.dtype)
        inner = Diagonal(slopes[..., :rank].flatten(1))
        return x, SingularSpectral(
            self.unfolding, left, right, singular, values.detach(), slopes, rank, inner
        )

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._shrink(u, step, complete=False)[0]

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        threshold, matrices = (step * self.lam)[..., None], self._matrices(u)
        parts = self._decompose(matrices, threshold, complete=True)
        kept, polar, _ = leading_part(parts, change_of(matrices), survives(parts[1], threshold))
        return self.unfolding.vector(kept - threshold[..., None] * polar)

    def _shrink(
        self, u: Tensor, step: Tensor, complete: bool
    ) -> tuple[Tensor, Decomposition, Tensor, Tensor, int]:
        """The prox, u's decomposition, the shrunk values, which survive, and the greatest rank."""
        threshold = (step * self.lam)[..., None]
        matrices, tracker = self._matrices(u), None if complete else self.tracker
        estimate = tracker and tracker.decompose(matrices)
        left, singular, right = estimate or self._decompose(matrices, threshold, complete)
        values, kept = soft_threshold(singular, threshold), survives(singular, threshold)
        rank = _most(kept)
        if tracker:
            tracker.keep(right, rank, matrices.shape[-2])
        x = (left[..., :rank] * values[..., None, :rank]) @ right[..., :rank, :]
        return self.unfolding.vector(x), (left, singular, right), values, kept, rank

    @torch.no_grad()
    def _decompose(self, matrices: Tensor, threshold: Tensor, complete: bool) -> Decomposition:
        """The SVD. Unless `complete`, it may stop at the threshold."""
        # The Gram matrix takes about half the time. Its relative errors are near eps·‖X‖/threshold
        # in the prox and eps·(‖X‖/threshold)² in the Jacobian, which the test keeps below √eps.
        matrices = matrices.detach()
        size = torch.linalg.vector_norm(_real_rows(matrices), dim=(-2, -1))[..., None]
        if not (size * torch.finfo(size.dtype).eps ** 0.25 < threshold).all():
            return svd(matrices)
        squares, left = self._eigh(matrices)
        if not complete:
            left = left[..., -_most(squares > threshold.square()) :]
        left = left.flip(-1)
        rows = left.mH @ matrices
        singular = torch.linalg.vector_norm(_real_rows(rows), dim=-1)
        _real_rows(rows).div_(nonzero(singular)[..., None])
        return left, singular, rows

    def _eigh(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        return eigh(matrices @ matrices.mH)


def _most(mask: Tensor) -> int:
    return max(int(mask.sum(-1).max()), 1)


def _real_rows(matrices: Tensor) -> Tensor:
    """A view with the real and imaginary parts side by side, on which norms are much quicker."""
    return torch.view_as_real(matrices).flatten(-2) if matrices.is_complex() else matrices


class TensorNuclear(Nuclear):
    """lam/n₃ times the sum of the nuclear norms of the n₃ slices of the FFT along the last axis.

    The argument has shape (n₁, n₂, n₃).

    Args:
        lam: The factor, not negative, (...).
    """

    def _unfolding_of(self, shape: Shape) -> Unfolding:
        if len(shape) != 3:
            raise ValueError(f"TensorNuclear needs a tensor with three axes, not shape {shape}")
        return Unfolding(shape, fourier=True)

    def _eigh(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        real, paired = self.unfolding.real_slices, slice(1, (self.shape[-1] + 1) // 2)
        squares = matrices.real.new_empty(matrices.shape[:-1])
        vectors = matrices.new_empty(*squares.shape, squares.shape[-1])
        for part, block in (
            (real, matrices[:, real].real.contiguous()),
            (paired, matrices[:, paired]),
        ):
            squares[:, part], vectors[:, part] = super()._eigh(block)
        return squares, vectors


class Spectral(_SingularValueAtom):
    """lam times the largest singular value of a matrix, (m, n).

    Args:
        lam: The factor, not negative, (...).
    """

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * self._singular_values(x)[..., 0]).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        left, singular, right = svd(self._matrices(u.detach()))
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

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        radius, matrices = step * self.lam, self._matrices(u)
        parts = svd(matrices.detach())
        singular = parts[1][:, 0]
        _, clipped, direction = project_l1_ball(singular, radius.detach())
        tied = (direction != 0) | (singular == singular[:, :1])  # the largest, if lam is 0
        top, polar, total = leading_part(parts, change_of(matrices), tied[:, None])
        level = (total - radius[..., None, None]) / tied.sum(-1).clamp_min(1)[:, None, None, None]
        is_zero = (clipped & (direction == 0)).any(-1, keepdim=True)
        return self.unfolding.vector(matrices - top + level * polar) * ~is_zero
