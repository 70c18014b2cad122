"""What a solve hands back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._core import Batched
from .forms import KeptFactor
from .goal import Goal
from .model import Iterate, Model, Task

RUNNING = -1  # beside the codes of Status


@dataclass(eq=False)
class Outcome(Batched):
    """Per item; all but the iterate are (B, 1)."""

    iterate: Iterate
    status: Tensor
    residual: Tensor
    objective: Tensor
    iterations: Tensor

    # On the host
    statuses: frozenset[int] = frozenset()
    factors: list[KeptFactor] = field(default_factory=list)
    is_exact: bool = False  # every item solves the linear equations of its active set
    in_doubt: int = 0  # items that may lie across a kink from their solutions

    @staticmethod
    def untried(model: Model, like: Tensor) -> Outcome:
        steps = torch.zeros_like(like, dtype=torch.long)
        return Outcome(model.zeros(like), steps + RUNNING, like + math.inf, like + math.nan, steps)


Solve = Callable[[Task, Goal], Outcome]
"""An inner solve. It has a plan of its own, but shares the budget and the trace."""
