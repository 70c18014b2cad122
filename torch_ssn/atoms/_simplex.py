"""The simplex and its support function, the maximum."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import SCALAR, real_input
from ..jacobians import Jacobian
from ._capped_simplex import centring
from ._common import Indicator, Penalty, rank_one, unit


def project_simplex(u: Tensor, total: Tensor, dim: int = -1) -> tuple[Tensor, Tensor]:
    """The projection max(u − level, 0) with sum `total` along `dim`, and its free entries."""
    # Measured from the largest entry, a total far below the data is not lost to rounding.
    u = u - u.detach().amax(dim, keepdim=True)
    with torch.no_grad():
        # The level fitted to a superset of the free entries is too low, so dropping the entries
        # under it never drops a free one. The set shrinks in each pass, usually fewer than ten.
        highest = u == 0
        free = (u > -total) | highest
        count = free.sum(dim, keepdim=True, dtype=u.dtype)
        while True:
            level = ((u * free).sum(dim, keepdim=True) - total) / count
            free &= (u > level) | highest
            count, before = free.sum(dim, keepdim=True, dtype=u.dtype), count
            if torch.equal(count, before):
                break
    moves = free & (total > 0)
    if torch.is_grad_enabled():
        u = u * moves
        level = (u.sum(dim, keepdim=True) - total) / count.clamp_min(1)
    return (u - level) * free, moves


class Simplex(Indicator):
    """The set x ≥ 0, Σxᵢ = total.

    Args:
        total: Not negative, (...).
    """

    parameters = {"total": SCALAR}

    def __init__(self, total: Any = 1.0) -> None:
        self.total = real_input(total, "total", nonnegative=True)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, free = project_simplex(u, self.total)
        return x, centring(free, u.dtype)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return project_simplex(u, self.total)[0]

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.total * w.amax(-1, keepdim=True), torch.zeros_like(w)


class Max(Penalty):
    """lam · max xᵢ.

    Args:
        lam: The factor, not negative, (...).
    """

    parameters = {"lam": SCALAR}
    homogeneous = True

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * x.amax(-1, keepdim=True)).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        excess, tied = project_simplex(u, step * self.lam)
        return u - excess, rank_one(~tied, unit(tied.to(u.dtype)), 1.0)
