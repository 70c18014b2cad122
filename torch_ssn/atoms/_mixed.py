"""Sums of the norms of a tensor's slices."""

from __future__ import annotations

import operator
from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Shape, all_finite, nonzero, optional_weights, safe_sqrt, take
from ..jacobians import Jacobian, Slices
from ._common import unit
from ._l1 import survives
from ._l2 import shrinkage
from ._linf import project_l1_ball
from ._over_slices import OverSlices
from ._simplex import project_simplex


class _SliceNorms(OverSlices):
    sign_symmetric = homogeneous = True
    labels: Tensor

    def __init__(self, lam: Any = 1.0, weights: Any = None, dim: int = -1) -> None:
        super().__init__(lam, optional_weights(weights, allow_inf=True), operator.index(dim))
        self.finite = all_finite(self.weights)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        bound = super().bind(shape, frame)
        bound.labels = bound._slice_labels(frame.device)
        return bound

    def widen(self, chosen: Tensor) -> Tensor:
        return self._spread(self._view(chosen[None]).any(-2, keepdim=True))[0]

    def restrict(self, index: Tensor) -> _SliceNorms | None:
        before, length, after = self.layout
        if before > 1 and after > 1:  # what is left of such a tensor is ragged
            return None
        kept = self.labels[0, index].unique()
        part = self.replace(
            shape=(len(index),),
            layout=(len(kept), length, 1) if after == 1 else (1, length, len(kept)),
            weights=None if self.weights is None else take(self.weights, kept),
        )
        part.labels = part._slice_labels(index.device)
        return part

    def _slice_labels(self, device: torch.device) -> Tensor:
        slices = torch.arange(self.layout[0] * self.layout[2], device=device)
        return self._spread(self._per_slice(slices[None]))

    def _jacobian(self, base: Tensor, direction: Tensor, eigenvalue: Tensor) -> Slices:
        base, eigenvalue = (self._spread(t.to(direction.dtype)) for t in (base, eigenvalue))
        return Slices(base, self.labels, self.layout, direction.flatten(1), eigenvalue)


class L12(_SliceNorms):
    """lam Σ wₛ‖xₛ‖₂ over the slices xₛ along `dim`; for a matrix and dim=-1, its rows.

    Args:
        lam: The factor, not negative, (...).
        weights: w, one per slice; broadcasts to (..., *shape) without `dim`. A weight of 0 frees
            its slice, and one of inf pins it to 0.
        dim: The axis of one item along which a slice runs.
    """

    def value(self, x: Tensor) -> Tensor:
        return self._total(_norms(self._view(x)))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        u, threshold = self._view(u), self._threshold(step)
        norms = _norms(u)
        factor = shrinkage(norms, threshold)
        jacobian = self._jacobian(factor, u / nonzero(norms), survives(norms, threshold))
        return (factor * u).flatten(1), jacobian

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        u = self._view(u)
        return (shrinkage(_norms(u), self._threshold(step)) * u).flatten(1)


class L1Inf(_SliceNorms):
    """lam Σ wₛ‖xₛ‖_∞ over the slices xₛ along `dim`.

    Args:
        lam: The factor, not negative, (...).
        weights: w, one per slice; broadcasts to (..., *shape) without `dim`. A weight of 0 frees
            its slice, and one of inf pins it to 0.
        dim: The axis of one item along which a slice runs.
    """

    def value(self, x: Tensor) -> Tensor:
        return self._total(self._view(x).abs().amax(-2, keepdim=True))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        excess, clipped, direction = project_l1_ball(self._view(u), self._threshold(step), -2)
        return u - excess.flatten(1), self._jacobian(~clipped, direction, torch.ones_like(excess))


class SliceMax(_SliceNorms):
    """lam Σ wₛ maxᵢ xₛᵢ over the slices of a bound atom, whose factors it takes."""

    sign_symmetric = False

    def __init__(self, atom: OverSlices) -> None:
        self.shape = atom.shape
        self.layout = atom.layout
        self.lam = atom.lam
        self.weights = atom.weights
        self.labels = self._slice_labels(atom.lam.device)

    def value(self, x: Tensor) -> Tensor:
        return self._total(self._view(x).amax(-2, keepdim=True))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        excess, tied = project_simplex(self._view(u), self._threshold(step), -2)
        jacobian = self._jacobian(~tied, unit(tied.to(u.dtype), -2), torch.ones_like(excess))
        return u - excess.flatten(1), jacobian

    def restrict(self, index: Tensor) -> None:
        """It makes no entry 0."""


def _norms(slices: Tensor) -> Tensor:
    return safe_sqrt(slices.square().sum(-2, keepdim=True))
