"""The threshold of a projection on {0 ≤ x ≤ cap, Σx = total}."""

from __future__ import annotations

import torch
from torch import Tensor

from ..jacobians import Segments
from ._common import rank_one, unit


def project_capped_simplex(u: Tensor, total: Tensor, cap: Tensor) -> tuple[Tensor, Tensor]:
    """The projection clamp(u − level, 0, cap) of each row, and the mask of its free entries.

    `total` and `cap` are (B, 1) or (1, 1). The result is differentiable in all three.
    """
    with torch.no_grad():
        # The sum falls piecewise linearly in the level, with kinks at u and at u − cap.
        kinks, order = torch.cat([u, u - cap], -1).sort(-1, descending=True)
        slopes = torch.where(order < u.shape[-1], 1, -1).cumsum(-1)[:, :-1]
        sums = (slopes * -kinks.diff()).cumsum(-1)
        piece = (sums < total).sum(-1, keepdim=True).clamp_max(sums.shape[-1] - 1)
        above, below = kinks.gather(-1, piece), kinks.gather(-1, piece + 1)
        capped = u - cap >= above
        free = (u > below) & ~capped
        count, full = free.sum(-1, keepdim=True), capped.sum(-1, keepdim=True)
        # Where the sum is flat in the level, the entries of the piece found cannot move.
        moves = (cap * full < total) & (cap * (full + count) > total)
    centred = u - (u * free).sum(-1, keepdim=True) / count.clamp_min(1)
    share = (total - cap * full) / count.clamp_min(1)
    x = torch.where(free, centred * moves + share, cap * capped)
    return x + (x.clamp(torch.zeros_like(cap), cap) - x).detach(), free & moves


def centring(free: Tensor, dtype: torch.dtype) -> Segments:
    """The projection on the vectors that vanish off `free` and sum to zero."""
    base = free.to(dtype)
    return rank_one(base, unit(base), 0.0)
