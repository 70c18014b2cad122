"""Following a stage's estimates, to tell when an item is due for the test or should move on."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Batched
from .model import Iterate, Task
from .plan import (
    FIRST_FORECAST,
    FORECAST_GROWTH,
    FORECAST_HEAD_START,
    FORECAST_HORIZON,
    FORECAST_NEAR,
)
from .stages import Leg, Stage


class Watch(Batched):
    """Each item's progress in one stage."""

    def __init__(self, stage: Stage, goal: float) -> None:
        self.goal, self.idle = stage.like + goal, stage.like
        self.least = self.record = self.least_residual = stage.like + math.inf
        self.point = self.best = self.earlier = stage.point()

    def update(self, stage: Stage, taken: int, progress: float) -> None:
        self.estimate, self.point = stage.estimate(), stage.point()
        self.best = self.point.where(self.estimate <= self.least, self.best)
        self.least = self.least.fmin(self.estimate)
        falls = self.estimate < progress * self.record
        self.record = torch.where(falls, self.estimate, self.record)
        self.idle = (self.idle + taken).masked_fill_(
            falls if stage.gains is None else falls | stage.gains, 0.0
        )

    def correct(self, tested: Tensor, residual: Tensor, tol: float, leg: Leg) -> None:
        """The test sees what the estimate misses, and shows how much lower that must go."""
        falls = tested & (residual < min(leg.progress, 0.7) * self.least_residual)
        self.least_residual = torch.where(falls, residual, self.least_residual)
        self.idle = self.idle.masked_fill(falls, 0.0)
        self.best = self.point.where(falls, self.best)
        if leg.retest < 1:
            shortfall = (0.7 * tol / residual).clamp_(leg.retest, 0.7)
            self.goal = torch.where(tested, shortfall * self.estimate, self.goal)

    def drift(self) -> Iterate:
        before, self.earlier = self.earlier, self.point
        return Iterate(*(now - old for now, old in zip(self.point.tensors(), before.tensors())))


class Forecast(Batched):
    """Tells the items that the next stage would finish sooner, from their recent rate."""

    def __init__(self, like: Tensor, rival: Callable[[Task], float]) -> None:
        self.rival, self.price, self.priced_at = rival, 0.0, 0
        self.levels, self.times = (like + 1, like + 1), (0, 0)  # at the last two forecasts

    def outrun(self, stage: Stage, watch: Watch, steps: int) -> Tensor | bool:
        if steps and not self.times[1]:  # a warm start's level is no progress
            self.levels, self.times = (watch.least, watch.least), (steps, steps)
        if steps < max(FIRST_FORECAST, FORECAST_GROWTH * self.times[1]):
            return False
        rate = (self.levels[0] / watch.least).log_() / (steps - self.times[0])
        left = ((watch.least / watch.goal).log_() / rate).clamp_max_(FORECAST_HORIZON * steps)
        left.masked_fill_(~(watch.least < FORECAST_NEAR), 0.0)
        left /= (watch.least / FORECAST_NEAR).clamp_max_(1.0) ** FORECAST_HEAD_START
        self.levels, self.times = (self.levels[1], watch.least), (self.times[1], steps)
        # The price falls with the rank or the active set, but asking for it costs a few steps.
        if steps >= 2 * self.priced_at and left.max() > self.price / 2:
            self.price = self.rival(Task(stage.like, stage.model, watch.point))
            self.priced_at = steps
        return left > self.price
