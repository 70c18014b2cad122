"""The sorted ℓ1 norm."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import SCALAR, VECTOR, Frame, Shape, anywhere, gather, real_input
from ..jacobians import Jacobian, Segments
from ._common import Penalty, signs_of
from ._runs import find_jumps, run_labels, run_totals

_SCREEN_FROM = 1024  # below this size a full sort is as quick as avoiding it


class SortedL1(Penalty):
    """lam Σ wᵢ|x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … are the sorted magnitudes.

    Args:
        lam: The factor, not negative, (...).
        weights: w₁ ≥ w₂ ≥ … ≥ 0, (..., n). They must be given.
    """

    parameters = {"lam": SCALAR, "weights": VECTOR}
    sign_symmetric = homogeneous = True

    def __init__(self, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        self.weights = real_input(weights, "weights", nonnegative=True)
        if self.weights.ndim == 0:
            raise ValueError("weights needs one value per entry, not a single number")
        if anywhere(self.weights[..., 1:] > self.weights[..., :-1]):
            raise ValueError("weights must not increase, or the penalty is not convex")

    def bind(self, shape: Shape, frame: Frame) -> SortedL1:
        if self.weights.shape[-1] != math.prod(shape):
            raise ValueError(
                f"weights needs one value for each of the {math.prod(shape)} entries, but its "
                f"shape is {tuple(self.weights.shape)}"
            )
        return super().bind(shape, frame)

    def value(self, x: Tensor) -> Tensor:
        nonzeros = int((x != 0).sum(-1).max())
        return (self.lam * self.weights[:, :nonzeros] * x.abs().topk(nonzeros).values).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, order, labels, direction = self._pool(u, step)
        zeros = torch.zeros_like(u)
        direction = zeros.scatter(-1, order, direction)
        labels = torch.zeros_like(u, dtype=torch.long).scatter_(-1, order, labels)
        kept = (direction != 0).to(u.dtype)
        return x, Segments(zeros, labels, order.shape[-1], (direction,), (kept,))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._pool(u, step)[0]

    def restrict(self, index: Tensor) -> SortedL1:
        return self.replace(shape=(len(index),), weights=self.weights[:, : len(index)])

    def _pool(self, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The prox; and its leading entries' indices, runs, and unit directions along the runs."""
        thresholds = step * self.lam * self.weights
        order, labels, kept = self._runs(u, thresholds)
        leading = u.gather(-1, order)
        signs = signs_of(leading)
        lengths = run_totals(torch.ones_like(leading), labels)
        means = run_totals(signs * leading - thresholds[:, : order.shape[-1]], labels) / lengths
        signs = signs * (kept & (means >= 0))
        x = torch.zeros_like(u).scatter(-1, order, signs * means)
        return x, order, labels, signs * lengths.rsqrt()

    @torch.no_grad()
    def _runs(self, u: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The indices of the largest entries, their runs, and which of them the prox keeps."""
        magnitudes, order = _largest(u.abs(), thresholds)
        surplus = magnitudes - thresholds[:, : order.shape[-1]]
        # The prox is positive up to the peak of the running sum, and entries with no weight on them
        # or on any zero before them pass unchanged.
        size = u.shape[-1]
        support = pad(surplus.cumsum(-1), (1, 0)).nan_to_num_(0.0).argmax(-1, keepdim=True)
        support.masked_fill_(gather(thresholds, support.clamp_max(size - 1)) == 0, size)
        width = min(max(int(support.max()), 1), order.shape[-1])
        surplus, thresholds = surplus[:, :width], thresholds[:, :width].expand(len(u), -1)
        ranks = torch.arange(1, width + 1, device=u.device)
        allowed = (ranks <= support) & (ranks < width)

        memory = self.cached("memory", dict)
        last = memory.get("jumps")
        guess = None
        if last is not None and len(last) == len(u):
            guess = pad(last, (0, width - last.shape[-1]))
        memory["jumps"] = jumps = find_jumps(
            surplus, torch.ones_like(surplus), allowed, None, guess
        )

        ends = (jumps != 0) | (ranks >= support)
        # Under equal weights, tied entries come out equal without being bound together.
        slopes = (thresholds - thresholds.roll(-1, -1)).masked_fill_(ends, 0.0)
        ends |= run_totals(slopes, run_labels(ends)) == 0
        return order[:, :width], run_labels(ends), ranks <= support


def _largest(magnitudes: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """A descending sort, which may leave out entries that the prox surely sets to 0."""
    size = magnitudes.shape[-1]
    if size >= _SCREEN_FROM:
        count = int((magnitudes > thresholds.mean(-1, keepdim=True)).sum(-1).max()) + 1
        if 2 * count <= size:
            top, order = magnitudes.topk(count)
            # Any j of the other entries add up to at most j times the last of these, and to `rest`.
            rest = magnitudes.scatter(-1, order, 0.0).sum(-1, keepdim=True)
            bound = top[:, -1:] * torch.arange(1, size - count + 1, device=top.device)
            if (torch.minimum(bound, rest) < thresholds[:, count:].cumsum(-1)).all():
                return top, order
    top, order = magnitudes.sort(descending=True)
    return top, order
