"""The fused penalty: ℓ1 plus total variation."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._binding import SCALAR, Frame
from .._indexing import scatter_sum
from .._inputs import Shape, real_input
from ..jacobians import Jacobian, Segments
from ._base import Atom
from ._l1 import soft_threshold, survives
from ._runs import find_jumps, run_labels, run_totals


class Fused(Atom):
    """lam1 ‖x‖₁ + lam2 Σ |xᵢ₊₁ − xᵢ|, for a vector x."""

    parameters = {"lam1": SCALAR, "lam2": SCALAR}

    def __init__(self, lam1: Any = 1.0, lam2: Any = 1.0) -> None:
        self.lam1 = real_input(lam1, "lam1", nonnegative=True)
        self.lam2 = real_input(lam2, "lam2", nonnegative=True)

    def bind(self, shape: Shape, frame: Frame) -> Fused:
        if len(shape) != 1:
            raise ValueError(f"Fused needs a vector, not shape {shape}")
        return super().bind(shape, frame)

    def value(self, x: Tensor) -> Tensor:
        return (self.lam1 * x.abs()).sum(-1) + (self.lam2 * x.diff().abs()).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        threshold, penalty = step * self.lam1, step * self.lam2
        jumps = self._jumps(u, threshold, penalty)
        labels = run_labels((jumps != 0) | (penalty == 0))
        lengths = run_totals(torch.ones_like(u), labels)
        means = run_totals(u + penalty * (jumps - jumps.roll(1, -1)), labels) / lengths
        kept = survives(means, threshold).to(u.dtype)
        jacobian = Segments(
            torch.zeros_like(u), labels, u.shape[-1], (kept * lengths.rsqrt(),), (kept,)
        )
        return soft_threshold(means, threshold), jacobian

    def clips_to(self, lower: Tensor, upper: Tensor) -> bool:
        return all(
            bound.shape[-1] == 1 or not (bound.requires_grad or (bound != bound[:, :1]).any())
            for bound in (lower, upper)
        )

    def widen(self, chosen: Tensor) -> Tensor:
        # Across lam2/lam1 zeros, the ℓ1 term can absorb the pull of a jump.
        size = len(chosen)
        ratio = float((self.lam2 / self.lam1).detach().nan_to_num(0.0).max())
        margin = math.ceil(min(ratio, size)) + 1
        counts = torch.nn.functional.pad(chosen, (margin + 1, margin)).cumsum(0)
        return counts[-size:] > counts[:size]

    def restrict(self, index: Tensor) -> Fused | None:
        """The same penalty on the subsequence: exact while each margin from `widen` ends in 0."""
        return None if (self.lam1 == 0).any() else self.replace(shape=(len(index),))

    @torch.no_grad()
    def _jumps(self, u: Tensor, threshold: Tensor, penalty: Tensor) -> Tensor:
        """The sign of the jump after each entry, before soft thresholding."""
        # The prox can jump only beside an entry that exceeds the threshold. Each stretch of other
        # entries therefore acts as one heavy entry.
        large = survives(u, threshold)
        pieces = run_labels(large | large.roll(-1, -1))
        width = int(pieces[:, -1].max()) + 1
        sizes = scatter_sum(torch.ones_like(pieces), pieces, width)
        ends = sizes.cumsum(-1) - 1
        allowed = (ends < u.shape[-1] - 1) & (penalty > 0)

        memory = self.cached("memory", dict)
        last = memory.get("jumps")
        guess = last.gather(-1, ends) if last is not None and last.shape == u.shape else None
        jumps = find_jumps(
            scatter_sum(u, pieces, width), sizes.to(u.dtype), allowed, penalty, guess
        )
        memory["jumps"] = jumps = torch.zeros_like(u).scatter_(-1, ends, jumps)
        if jumps.shape[-1] > 1 and not penalty.all():
            jumps = torch.where(penalty == 0, u.diff(append=u[:, -1:]).sign(), jumps)
        return jumps
