"""What the solver hands back, and the limits that it works under."""

from __future__ import annotations

import time
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batched import Batched
from .._model import Iterate
from .metric import Metric


@dataclass(eq=False)
class Outcome(Batched):
    """Per item; `status`, `residual`, `iterations` and `sigma` are (B, 1)."""

    iterate: Iterate
    status: Tensor
    residual: Tensor
    iterations: Tensor
    sigma: Tensor
    """Where the augmented Lagrangian ended, for a related solve to go on from."""
    metric: Metric | None = None
    """The metric of the solve, if one covered the whole problem."""

    @staticmethod
    def merge(parts: list[tuple[Tensor, Outcome]]) -> Outcome:
        """One outcome from those of disjoint sets of items, each given with their indices."""
        if len(parts) == 1:
            return parts[0][1]
        order = torch.cat([items for items, _ in parts]).argsort()
        columns = zip(*(part.replace(metric=None).tensors() for _, part in parts))
        merged = [torch.cat(column).index_select(0, order) for column in columns]
        return parts[0][1].replace(metric=None).with_tensors(merged)


@dataclass(frozen=True)
class Job:
    tol: float
    max_iter: int
    deadline: float
    method: str
    verbose: bool

    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline
