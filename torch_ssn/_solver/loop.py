"""The Newton loop on the exact F, which all strategies share."""

from __future__ import annotations

from itertools import count
from typing import Any, Protocol

import torch
from torch import Tensor

from .._core import Status
from .certificates import certify
from .equation import Point
from .metric import Metric
from .model import Model
from .optimality import Errors, confirm, measure
from .outcome import RUNNING, Job, Outcome
from .progress import Best, Roster, print_row

_STALL = 100  # steps without a better iterate, after which an item is given up
_QUICK_STALL = 4
_CERTIFY_EVERY = 6


class Strategy(Protocol):
    """One method's state, per item."""

    sigma: Tensor

    def advance(self, model: Model, metric: Metric, point: Point, errors: Errors) -> Point:
        """Take one Newton step."""

    def select(self, items: Tensor) -> Any: ...


def iterate(model: Model, metric: Metric, point: Point, strategy: Strategy, job: Job) -> Outcome:
    roster, best, earlier = Roster(point.X), Best.none(point.iterate), point.iterate
    always_solvable = model.p.finite and model.g.quadratic and model.c is None
    least_dual = best.residual
    for step in count():
        # Measure. A start is refined once even if it passes, so that it leaves no trace.
        errors = measure(model, metric, point, job.tol)
        residual, tol = errors.worst, job.tol if step or job.refined else job.tol * 1e-4
        passing = residual <= job.tol
        if passing.any():
            residual = torch.where(passing, confirm(model, metric, point, errors), residual)
        best = best.offer(point.iterate, residual)
        if step % (_STALL // 2) == 0 and step:
            # The ALM's progress shows in the dual residual long before it does in the primal one.
            best.age = best.age.masked_fill(errors.dual < 0.7 * least_dual, 0.0)
            least_dual = least_dual.minimum(errors.dual)
        status = best.status(step, tol, job, _STALL)
        if job.quick:
            lost = (status == RUNNING) & (
                (best.age >= _QUICK_STALL) | (residual > 1e3 * best.residual)
            )
            status = status.masked_fill(lost, Status.MAX_ITER)
        if job.verbose:
            print_row(step, "sigma", errors.primal, errors.dual, point.steps.sigma)

        # Where progress has stopped, the drift may prove that there is no solution.
        if step % _CERTIFY_EVERY == 0 and step and not always_solvable:
            if (best.age > 1).any():
                sizes = errors.data_size, errors.data_size
                verdict = certify(model, metric, point.iterate, earlier, sizes)
                status, best = best.judge(status, *verdict)
            earlier = point.iterate

        if roster.any_finished(status):
            stay = roster.retire(best.outcome(status, step, strategy.sigma, metric))
            if stay is None:
                break
            model, metric, strategy = model.select(stay), metric.select(stay), strategy.select(stay)
            point, errors = point.select(stay), errors.select(stay)
            best, earlier, least_dual = best.select(stay), earlier.select(stay), least_dual[stay]

        point = strategy.advance(model, metric, point, errors)
    return roster.outcome()
