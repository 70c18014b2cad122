"""One solve: scale, start, iterate."""

from __future__ import annotations

import torch
from torch import Tensor

from .._model import Iterate, Model
from .alm import GuardedNewton
from .alpdsn import PrimalDualNewton
from .equation import Point, Steps, Vector, evaluate
from .first_order import approach
from .loop import iterate
from .metric import Metric, choose_metric
from .optimality import measure
from .outcome import Job, Outcome

_STALE = 0.05  # a warm start with a larger residual first takes first-order steps
_USELESS = 0.7  # and one with a residual above this is dropped


def solve_by_newton(
    model: Model, like: Tensor, start: Iterate | None, job: Job, sigma: Tensor | None = None
) -> Outcome:
    """With `sigma`, go on with the augmented Lagrangian from `start`, however far off it is."""
    metric = choose_metric(model, like)
    point, cold = None, start is None
    if start is None:
        start = model.zeros(like)
    elif sigma is None:
        point = _evaluate(model, metric, start)
        residual = measure(model, metric, point, job.tol).worst
        if cold := not (residual <= _STALE).all():
            point, start = None, start.where(residual <= _USELESS, model.zeros(like))
    if cold and job.method == "auto" and job.max_iter > 0:
        start, metric = approach(model, metric, start, job)

    strategy = (
        PrimalDualNewton(start)
        if job.method == "alpdsn"
        else GuardedNewton(start, job.method == "auto", sigma)
    )
    point = point or _evaluate(model, metric, start)
    return iterate(model, metric, point, strategy, job)


def _evaluate(model: Model, metric: Metric, start: Iterate) -> Point:
    sigma = torch.ones_like(start.x[:, :1])
    return evaluate(model, Vector.at(model, start), Steps.of(metric, sigma))
