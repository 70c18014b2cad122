"""What the Krylov methods share: a budget of steps, and the rule by which each item stops."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

_MAX_STEPS = 3000
_PATIENCE = 500  # steps, in which the residual must fall threefold
_STEPS_PER_SYNC = 4


class Iterative(ABC):
    name = "cg"
    allowance: float = math.inf  # steps left, over all solves

    @abstractmethod
    def solve(self, a: Tensor, r: Tensor, error: Tensor) -> tuple[Tensor, Tensor]: ...

    @property
    def limit(self) -> int:
        return int(min(self.allowance, _MAX_STEPS))

    def spend(self, steps: int) -> None:
        self.allowance -= steps


class Progress:
    """Finished items stop moving, so that an answer does not depend on its batch."""

    def __init__(self, error: Tensor) -> None:
        self.goal, self.active = error.square(), torch.ones_like(error, dtype=torch.bool)

    @staticmethod
    def is_due(step: int) -> bool:
        return step % _STEPS_PER_SYNC == 0

    def goes_on(self, step: int, square: Tensor) -> bool:
        """Whether any item does, given the squares of the residuals."""
        if step == 0:
            self.least = self.mark = square
        else:
            self.active, self.least = self.active & (square > self.goal), self.least.minimum(square)
        if step % _PATIENCE == 0 and step:
            self.active, self.mark = self.active & (self.least < self.mark / 9), self.least
        return bool(self.active.any())
