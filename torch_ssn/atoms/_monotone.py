"""The cone of ordered vectors."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Frame, Shape, flag_input, running_max
from ..jacobians import Jacobian, Segments
from ._common import Indicator
from ._runs import find_jumps, run_labels, run_totals


class Monotone(Indicator):
    """x₁ ≤ x₂ ≤ … ≤ xₙ, for a vector x. Its projection is isotonic regression.

    Args:
        decreasing: Ask for x₁ ≥ x₂ ≥ … ≥ xₙ instead.
    """

    def __init__(self, *, decreasing: bool = False) -> None:
        self.decreasing = flag_input(decreasing, "decreasing")

    def bind(self, shape: Shape, frame: Frame) -> Monotone:
        if len(shape) != 1:
            raise ValueError(f"Monotone needs a vector, not shape {shape}")
        return super().bind(shape, frame)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, labels, lengths = self._pool(u)
        zero = u.new_zeros(1, 1)
        base, kept = zero.expand_as(u), (zero + 1).expand_as(u)
        return x, Segments(base, labels, u.shape[-1], (lengths.rsqrt(),), (kept,))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._pool(u)[0]

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.recession(w)  # what the projection leaves of w lies in the polar cone

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), self._pool(d)[0]

    def _pool(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The projection, and each entry's run of equal entries with that run's length."""
        labels = self._runs(u.detach() if self.decreasing else -u.detach())
        lengths = run_totals(torch.ones_like(u), labels)
        return run_totals(u, labels) / lengths, labels, lengths

    def _runs(self, falling: Tensor) -> Tensor:
        """No run spans a place where all the entries before it exceed all those after it.

        The pieces between such places are fitted in units of their own, so that an outlier in one
        does not round the running sums of the others.
        """
        ahead = -running_max(-falling)
        behind = running_max(falling.flip(-1)).flip(-1)
        is_cut = ahead >= behind.roll(-1, -1)
        is_cut[:, -1] = True
        pieces = run_labels(is_cut)
        lowest = torch.zeros_like(falling).scatter_reduce_(
            -1, pieces, falling, "amin", include_self=False
        )
        heights = falling - lowest.gather(-1, pieces)
        spans = torch.zeros_like(falling).scatter_reduce_(-1, pieces, heights, "amax")
        scaled = heights / spans.gather(-1, pieces).clamp_min(torch.finfo(falling.dtype).tiny)
        jumps = find_jumps(scaled, torch.ones_like(scaled), ~is_cut, None, None, is_cut)
        return run_labels((jumps != 0) | is_cut)
