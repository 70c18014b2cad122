"""The Newton loop, which all methods share."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor

from .._batched import Batched
from .._model import Iterate, Model
from .._solution import Status
from .equation import Point
from .metric import Metric
from .optimality import Errors, confirm, measure
from .outcome import Job, Outcome

_RUNNING = -1
_STALL = 100  # steps without a better iterate, after which an item is given up


class Strategy(Protocol):
    """One method's state, per item."""

    sigma: Tensor

    def advance(
        self, model: Model, metric: Metric, point: Point, errors: Errors, best: Iterate
    ) -> Point:
        """Take one Newton step."""

    def select(self, items: Tensor) -> Any: ...


@dataclass(eq=False)
class _Best(Batched):
    iterate: Iterate
    residual: Tensor
    age: Tensor

    def offer(self, iterate: Iterate, residual: Tensor, forced: Tensor) -> _Best:
        better = (residual < self.residual) | forced
        return _Best(
            iterate.where(better, self.iterate),
            torch.where(better, residual, self.residual),
            torch.where(residual < 0.99 * self.residual, 0, self.age + 1),
        )


def iterate(model: Model, metric: Metric, point: Point, strategy: Strategy, job: Job) -> Outcome:
    items = torch.arange(len(point.X), device=point.X.device)
    sigma = point.steps.sigma
    best = _Best(point.iterate, torch.full_like(sigma, torch.inf), torch.zeros_like(sigma))
    finished: list[tuple[Tensor, Outcome]] = []
    for step in count():
        # Measure. A start is refined once even if it passes, so that it leaves no trace.
        errors = measure(model, metric, point, job.tol)
        residual, tol = errors.worst, job.tol if step or not job.max_iter else job.tol * 1e-4
        if (residual <= tol).any():
            residual = torch.where(residual <= tol, confirm(model, metric, point, errors), residual)
        best = best.offer(point.iterate, residual, residual <= tol)
        if job.verbose:
            _print_row(step, point, errors)

        # Finished items leave the batch.
        status = _status(best, step, tol, job)
        done = (status != _RUNNING).squeeze(-1)
        if leaving := int(done.sum()):
            steps = torch.full_like(status, step)
            outcome = Outcome(best.iterate, status, best.residual, steps, strategy.sigma, metric)
            if leaving == len(items):
                finished.append((items, outcome))
                break
            order = done.argsort(stable=True)
            stay, leave = order[:-leaving], order[-leaving:]
            finished.append((items[leave], outcome.select(leave)))
            items, strategy, best = items[stay], strategy.select(stay), best.select(stay)
            model, metric = model.select(stay), metric.select(stay)
            point, errors = point.select(stay), errors.select(stay)

        point = strategy.advance(model, metric, point, errors, best.iterate)
    return Outcome.merge(finished)


def _status(best: _Best, step: int, tol: float, job: Job) -> Tensor:
    limit = _RUNNING
    if step >= job.max_iter:
        limit = Status.MAX_ITER
    elif job.out_of_time():
        limit = Status.TIME_LIMIT
    status = torch.where(best.age >= _STALL, Status.INACCURATE, limit)
    status = torch.where(best.residual.isfinite(), status, Status.NUMERICAL_ERROR)
    return torch.where(
        best.residual <= (tol if limit == _RUNNING else job.tol), Status.SOLVED, status
    )


def _print_row(step: int, point: Point, errors: Errors) -> None:
    """The worst of each column over the items that are still running."""
    if step == 0:
        print(f"{'step':>5} {'items':>6} {'primal':>9} {'dual':>9} {'sigma':>9}")
    columns = torch.cat([errors.primal, errors.dual, point.steps.sigma], -1).amax(0).tolist()
    print(f"{step:5d} {len(point.X):6d} " + " ".join(f"{value:9.2e}" for value in columns))
