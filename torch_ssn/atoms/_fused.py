"""The fused penalty: ℓ1 plus total variation."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import (
    SCALAR,
    Frame,
    Shape,
    anywhere,
    gather,
    is_varied,
    real_input,
    running_max,
    scatter_sum,
)
from ..jacobians import Jacobian, Segments
from ._base import Atom
from ._l1 import soft_threshold, survives
from ._runs import find_jumps, run_labels, run_totals

_SCREEN_FROM = 4096


class Fused(Atom):
    """lam1 ‖x‖₁ + lam2 Σ |xᵢ₊₁ − xᵢ|, for a vector x.

    Args:
        lam1: The factor of the entries, not negative, (...).
        lam2: The factor of the differences, not negative, (...).
    """

    parameters = {"lam1": SCALAR, "lam2": SCALAR}
    homogeneous = True
    masses: Tensor | None = None  # how many equal entries each entry stands for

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

    def restrict(self, index: Tensor) -> Atom | None:
        return None if (self.lam1 == 0).any() else _FusedWithGaps(self, index)

    def _smooth(self, u: Tensor, threshold: Tensor, penalty: Tensor) -> tuple[Tensor, ...]:
        """The total-variation step that precedes soft thresholding.

        The prox can jump only beside an entry that exceeds the threshold, so each stretch of other
        entries acts as one heavy piece. Gives each entry's piece, and each piece's run with that
        run's value and length.
        """
        large = survives(u, threshold)
        if u.shape[-1] >= _SCREEN_FROM and self.masses is None:
            large &= _may_rise(u, threshold, penalty) | _may_rise(-u, threshold, penalty)
        pieces = run_labels(large | large.roll(-1, -1))
        width = int(pieces[:, -1].max()) + 1
        sums = scatter_sum(u, pieces, width)
        counts = scatter_sum(torch.ones_like(pieces), pieces, width)
        ends = counts.cumsum(-1) - 1
        sizes = (
            counts.to(u.dtype) if self.masses is None else scatter_sum(self.masses, pieces, width)
        )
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


@torch.no_grad()
def _may_rise(u: Tensor, threshold: Tensor, penalty: Tensor) -> Tensor:
    """False where the prox is surely not positive.

    A positive stretch gains Σ (u − threshold) ≥ 2·penalty, and no part of it loses more than that,
    so the bound still holds with each gain cut off at 4·penalty. An end of x saves one jump.
    """
    gains = (u - threshold).minimum(4 * penalty)
    gains[:, :1] += penalty
    gains[:, -1:] += penalty
    totals = gains.cumsum(-1)
    best = running_max(totals.flip(-1)).flip(-1) + running_max(gains - totals)
    rounding = 100 * torch.finfo(u.dtype).eps * totals.abs().amax(-1, keepdim=True)
    return (best >= 2 * penalty - rounding) | (threshold == 0)


class _FusedWithGaps(Atom):
    """`Fused` on some entries. Each gap between them is one entry, too heavy to move from 0."""

    homogeneous = True

    def __init__(self, whole: Fused, index: Tensor) -> None:
        ends = index.new_tensor([-1]), index.new_tensor([whole.shape[0]])
        gaps = (torch.cat([ends[0], index, ends[1]]).diff() > 1).cumsum(0)
        self.places = (torch.arange(len(index), device=index.device) + gaps[:-1])[None]
        size = len(index) + int(gaps[-1])
        masses = whole.lam1.new_full((1, size), 1e20).scatter_(-1, self.places, 1.0)
        self.padded, self.shape = whole.replace(shape=(size,), masses=masses), (len(index),)

    def value(self, x: Tensor) -> Tensor:
        return self.padded.value(self._pad(x))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, jacobian = self.padded.linearize(self._pad(u), step)
        return gather(x, self.places), jacobian.map_tensors(lambda t: gather(t, self.places))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return gather(self.padded.prox(self._pad(u), step), self.places)

    def _pad(self, x: Tensor) -> Tensor:
        return scatter_sum(x, self.places, self.padded.shape[0])
