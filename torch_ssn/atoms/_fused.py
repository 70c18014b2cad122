"""The fused penalty: ℓ1 plus total variation."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._binding import SCALAR, Frame
from .._indexing import scatter_sum
from .._inputs import Shape, real_input
from .._transforms import anywhere, is_varied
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
        threshold = step * self.lam1
        pieces, labels, means, lengths = self._smooth(u, threshold, step * self.lam2)
        kept = survives(means, threshold).to(u.dtype)
        per_piece = soft_threshold(means, threshold), labels, kept * lengths.rsqrt(), kept
        x, labels, direction, kept = (values.gather(-1, pieces) for values in per_piece)
        base = u.new_zeros(1, 1).expand_as(u)
        return x, Segments(base, labels, means.shape[-1], (direction,), (kept,))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        threshold = step * self.lam1
        pieces, _, means, _ = self._smooth(u, threshold, step * self.lam2)
        return soft_threshold(means, threshold).gather(-1, pieces)

    def clips_to(self, lower: Tensor, upper: Tensor) -> bool:
        return all(
            bound.shape[-1] == 1 or not (is_varied(bound) or anywhere(bound != bound[:, :1]))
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

    def _smooth(self, u: Tensor, threshold: Tensor, penalty: Tensor) -> tuple[Tensor, ...]:
        """The total-variation step that precedes soft thresholding.

        The prox can jump only beside an entry that exceeds the threshold, so each stretch of other
        entries acts as one heavy piece. Gives each entry's piece, and each piece's run with that
        run's value and length.
        """
        large = survives(u, threshold)
        pieces = run_labels(large | large.roll(-1, -1))
        width = int(pieces[:, -1].max()) + 1
        sums, counts = (
            scatter_sum(u, pieces, width),
            scatter_sum(torch.ones_like(pieces), pieces, width),
        )
        ends, sizes = counts.cumsum(-1) - 1, counts.to(u.dtype)
        allowed = ends < u.shape[-1] - 1
        idle = allowed & (penalty == 0)

        memory = self.cached("memory", dict)
        last = memory.get("jumps")
        guess = last.gather(-1, ends) if last is not None and last.shape == u.shape else None
        jumps = find_jumps(sums, sizes, allowed ^ idle, penalty, guess)
        memory["jumps"] = torch.zeros_like(u, dtype=torch.int8).scatter_(-1, ends, jumps.char())
        if penalty.requires_grad:  # at lam2 = 0 the signs matter only to its derivative
            levels = (sums / sizes).detach()
            jumps = torch.where(idle, (levels.roll(-1, -1) - levels).sign(), jumps)

        labels = run_labels((jumps != 0) | idle)
        lengths = run_totals(sizes, labels)
        pulled = torch.addcmul(sums, penalty, jumps - jumps.roll(1, -1))
        return pieces, labels, run_totals(pulled, labels) / lengths, lengths
