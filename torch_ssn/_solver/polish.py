"""From a point near the end of the path to one with exact zeros and an exact active set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core import Batched, Status
from .equation import NewtonSystem, Point, evaluate, evaluate_at, residual_norm
from .loop import iterate
from .metric import Metric, choose_metric
from .model import Model
from .optimality import Errors
from .outcome import Job, Outcome

_STEPS = 2
_LINEAR_STEPS = 4
_CENTRING_STEPS = 8
_TAU = 1e-6


@dataclass(eq=False)
class _FullSteps(Batched):
    sigma: Tensor

    def advance(self, model: Model, metric: Metric, point: Point, errors: Errors) -> Point:
        tau, error = _TAU * self.sigma, 1e-3 * residual_norm(metric, point.F, point.F_v)
        step = NewtonSystem(model, metric, point, 1 / (1 + tau), tau).step(
            point.F, point.F_v, error
        )
        return evaluate(model, point.w.moved(self.sigma, step), point.steps)


def polish(model: Model, outcome: Outcome, job: Job) -> Outcome:
    """Primal-dual steps on the exact F. An item keeps its smoothed point if they do not end."""
    solved = outcome.status == Status.SOLVED
    if not solved.any():
        return outcome
    exact = _full_steps(model, outcome, job, _STEPS)
    better = solved & (exact.status == Status.SOLVED)
    return outcome.replace(
        iterate=exact.iterate.where(better, outcome.iterate),
        residual=torch.where(better, exact.residual, outcome.residual),
        iterations=outcome.iterations + exact.iterations * solved,
    )


def recentre(model: Model, outcome: Outcome, job: Job) -> Outcome:
    """For a model with barriers. The path rounds boxes differently, so it gives only a start."""
    exact, proved = (
        _full_steps(model, outcome, job, _CENTRING_STEPS),
        outcome.status >= Status.INFEASIBLE,
    )
    return exact.replace(
        iterate=outcome.iterate.where(proved, exact.iterate),
        status=torch.where(proved, outcome.status, exact.status),
        iterations=outcome.iterations + exact.iterations * ~proved,
    )


def _full_steps(model: Model, outcome: Outcome, job: Job, steps: int) -> Outcome:
    point = evaluate_at(model, outcome.metric, outcome.iterate)
    job = replace(job, max_iter=min(steps, job.max_iter - int(outcome.iterations.max())))
    return iterate(model, outcome.metric, point, _FullSteps(torch.ones_like(outcome.sigma)), job)


def solve_without_kinks(model: Model, like: Tensor, job: Job) -> Outcome:
    """With equalities alone, F is linear, and full steps only refine its solution."""
    metric = choose_metric(model, like)
    point = evaluate_at(model, metric, model.zeros(like))
    job = replace(job, max_iter=min(job.max_iter, _LINEAR_STEPS))
    return iterate(model, metric, point, _FullSteps(torch.ones_like(like)), job)
