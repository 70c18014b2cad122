"""The threshold of a projection on {0 ≤ x ≤ cap, Σx = total}."""

from __future__ import annotations

import torch
from torch import Tensor

from ..jacobians import Segments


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
    surplus = (u * free + cap * capped).sum(-1, keepdim=True) - total
    level = surplus / free.sum(-1, keepdim=True).clamp_min(1)
    x = torch.where(free, u - level, cap * capped)
    return x + (x.clamp(torch.zeros_like(cap), cap) - x).detach(), free


def centring(free: Tensor, dtype: torch.dtype) -> Segments:
    """The projection on the vectors that vanish off `free` and sum to zero."""
    base = free.to(dtype)
    direction = base * base.sum(-1, keepdim=True).clamp_min(1).rsqrt()
    labels = torch.zeros_like(free[:1], dtype=torch.long)
    return Segments(base, labels, 1, (direction,), (torch.zeros_like(base),))
