"""Following a method's estimates, to tell when an item is due for the test or should move on."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core import Batched
from .methods import Method
from .model import Iterate, Task
from .step import Step
from .thresholds import (
    FIRST_FORECAST,
    FORECAST_GROWTH,
    FORECAST_HEAD_START,
    FORECAST_HORIZON,
    FORECAST_NEAR,
)


class ProgressMonitor(Batched):
    """Each item's progress in one method."""

    def __init__(self, method: Method, threshold: float) -> None:
        self.threshold = method.like + threshold  # the estimate at which the test is due
        self.idle = method.like  # steps since the last progress
        self.least = self.record = self.least_residual = method.like + math.inf
        self.point = self.best = self.earlier = method.point()

    def update(self, method: Method, taken: int, progress: float) -> None:
        self.estimate = method.estimate()
        self.point = method.point()
        self.best = self.point.where(self.estimate <= self.least, self.best)
        self.least = self.least.fmin(self.estimate)
        falls = self.estimate < progress * self.record
        self.record = torch.where(falls, self.estimate, self.record)
        self.idle = (self.idle + taken).masked_fill_(
            falls if method.gains is None else falls | method.gains, 0.0
        )

    def correct(self, tested: Tensor, residual: Tensor, tol: float, step: Step) -> None:
        """The test sees what the estimate misses, and shows how much lower that must go."""
        falls = tested & (residual < min(step.progress, 0.7) * self.least_residual)
        self.least_residual = torch.where(falls, residual, self.least_residual)
        self.idle = self.idle.masked_fill(falls, 0.0)
        self.best = self.point.where(falls, self.best)
        if step.retest < 1:
            shortfall = (0.7 * tol / residual).clamp_(step.retest, 0.7)
            self.threshold = torch.where(tested, shortfall * self.estimate, self.threshold)

    def drift(self) -> Iterate:
        before, self.earlier = self.earlier, self.point
        return Iterate(*(now - old for now, old in zip(self.point.tensors(), before.tensors())))


class Forecast(Batched):
    """Tells the items that the next stage would finish sooner, from their recent rate."""

    def __init__(self, like: Tensor, cost_of_switching: Callable[[Task], float]) -> None:
        self.cost_of_switching = cost_of_switching
        self.price = 0.0
        self.priced_at = 0
        self.levels, self.times = (like + 1, like + 1), (0, 0)  # at the last two forecasts

    def should_switch(self, method: Method, monitor: ProgressMonitor, steps: int) -> Tensor | bool:
        if steps and not self.times[1]:  # a warm start's level is no progress
            self.levels, self.times = (monitor.least, monitor.least), (steps, steps)
        if steps < max(FIRST_FORECAST, FORECAST_GROWTH * self.times[1]):
            return False
        rate = (self.levels[0] / monitor.least).log_() / (steps - self.times[0])
        left = ((monitor.least / monitor.threshold).log_() / rate).clamp_max_(
            FORECAST_HORIZON * steps
        )
        left.masked_fill_(~(monitor.least < FORECAST_NEAR), 0.0)
        left /= (monitor.least / FORECAST_NEAR).clamp_max_(1.0) ** FORECAST_HEAD_START
        self.levels, self.times = (self.levels[1], monitor.least), (self.times[1], steps)
        # The price falls with the rank or the active set, but asking for it costs a few steps.
        if steps >= 2 * self.priced_at and left.max() > self.price / 2:
            self.price = self.cost_of_switching(Task(method.like, method.model, monitor.point))
            self.priced_at = steps
        return left > self.price
