"""Solves to a digit or two, which show the sieve the columns that it lacks."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core import Status
from .alm import GuardedNewton
from .equation import evaluate_at
from .exact import is_regression, unless_astray
from .first_order import approach
from .least_squares_start import is_dense_least_squares, split_least_squares
from .loop import iterate
from .metric import choose_metric
from .model import Iterate, Model
from .newton import solve_by_newton
from .outcome import Job, Outcome
from .path import barrier_for

_MOST_STEPS = 30


def solve_roughly(
    model: Model, like: Tensor, start: Iterate | None, job: Job, sigma: Tensor | None
) -> Outcome:
    """As cheaply as possible. `sigma` is where the last such solve ended."""
    job = replace(job, max_iter=min(job.max_iter, _MOST_STEPS))
    if job.method != "auto" or not (
        is_regression(model) or (start and not barrier_for(model, like))
    ):
        return solve_by_newton(model, like, start, job)
    metric, start = choose_metric(model, like), start or model.zeros(like)
    if not is_regression(model):
        assert sigma is not None
        strategy = GuardedNewton(start, like + 1, True, resumed=(sigma / 10).clamp_min(10))
        return iterate(model, metric, evaluate_at(model, metric, start), strategy, job)
    if is_dense_least_squares(model):
        start, sigma, residual = split_least_squares(model, metric, start, job, rough=True)
    else:
        (start, metric), sigma, residual = approach(model, metric, start, job), like + 1, like
    steps = torch.zeros_like(like, dtype=torch.long)
    start = unless_astray(model, metric, start)
    return Outcome(start, steps + Status.MAX_ITER, residual, steps, sigma, metric)
