"""What the solver hands back, and the limits that it works under."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched
from .metric import Metric
from .model import Iterate

RUNNING = -1  # beside the codes of Status


@dataclass(eq=False)
class Outcome(Batched):
    """Per item; `status`, `residual`, `iterations` and `sigma` are (B, 1)."""

    iterate: Iterate
    status: Tensor
    residual: Tensor
    iterations: Tensor
    sigma: Tensor
    """Where the augmented Lagrangian ended, for a related solve to go on from."""
    metric: Metric

    @staticmethod
    def of(tensors: Sequence[Tensor]) -> Outcome:
        """The inverse of `tensors`."""
        x, y, z, status, residual, iterations, sigma, *metric = tensors
        return Outcome(Iterate(x, y, z), status, residual, iterations, sigma, Metric(*metric))

    @staticmethod
    def merge(parts: list[tuple[Tensor, Outcome]]) -> Outcome:
        """One outcome from those of disjoint sets of items, each given with their indices."""
        if len(parts) == 1:
            return parts[0][1]
        order = torch.cat([items for items, _ in parts]).argsort()

        def merged(column: tuple[Tensor, ...]) -> Tensor:
            if all(tensor is column[0] for tensor in column):
                return column[0]
            width = max(tensor.shape[-1] for tensor in column)
            spread = [t.expand(len(items), width) for t, (items, _) in zip(column, parts)]
            return torch.cat(spread).index_select(0, order)

        return Outcome.of([merged(column) for column in zip(*(p.tensors() for _, p in parts))])


@dataclass(frozen=True)
class Job:
    tol: float
    max_iter: int
    deadline: float
    method: str
    verbose: bool
    quick: bool = False
    """Hand an item back as soon as primal-dual steps fail on it."""
    refined: bool = False
    """The start comes from a Newton step, so it needs no other if it passes."""

    def is_over(self, step: int) -> bool:
        return step >= self.max_iter or self.out_of_time()

    def out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline
