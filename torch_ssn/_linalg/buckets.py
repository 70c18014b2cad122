"""Factoring the items with large active sets apart, so that they do not pad all the others."""

from __future__ import annotations

import torch
from torch import Tensor

from ..jacobians import Diagonal
from .choice import build_solver
from .system import LinearSolver, System

_LEAST_BATCH = 16
_LEAST_SAVING = 2e7  # multiplications; a second solver costs about this much
_LEAST_SHARE = 0.4


def build_in_buckets(system: System) -> LinearSolver:
    batch, m = len(system.sigma), system.K.size[0]
    if (
        batch < _LEAST_BATCH
        or not (system.K.is_dense and isinstance(system.D, Diagonal))
        or system.preference == "sparse"
    ):
        return build_solver(system)
    widths, order = (system.D.entries > 0).sum(-1).sort()
    each = (widths * widths.clamp_max(m) * m).to(system.sigma.dtype)
    savings = torch.arange(1, batch + 1, device=widths.device) * (each[-1] - each)
    best, place = savings.max(0)
    worthwhile = (best > _LEAST_SAVING) & (best > _LEAST_SHARE * batch * each[-1])
    count = int((place + 1) * worthwhile)
    return _Buckets(system, order, count) if count else build_solver(system)


class _Buckets:
    def __init__(self, system: System, order: Tensor, count: int) -> None:
        self.buckets, self.inverse = (order[:count], order[count:]), order.argsort()
        self.solvers = [build_solver(system.select(items)) for items in self.buckets]
        self.name = self.solvers[-1].name

    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        dx, dy = zip(
            *(
                s.solve(a[items], r[items], error[items])
                for s, items in zip(self.solvers, self.buckets)
            )
        )
        return torch.cat(dx)[self.inverse], torch.cat(dy)[self.inverse]
