"""Newton's method on the exact F, from a first-order or a warm start."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core import norm
from .alm import GuardedNewton
from .alpdsn import PrimalDualNewton
from .equation import evaluate_at
from .first_order import approach
from .least_squares_start import is_dense_least_squares, split_least_squares
from .least_squares_steps import Trial, take_full_steps
from .loop import iterate
from .metric import Metric, choose_metric
from .model import Iterate, Model
from .optimality import measure
from .outcome import Job, Outcome

_STALE = 0.05  # a warm start with a larger residual first takes first-order steps
_USELESS = 0.7  # and one with a residual above this is dropped
_ASTRAY = 1e6  # so is one this much larger than the data


def is_regression(model: Model) -> bool:
    """A smooth fit with a penalty: rarely degenerate, and each step gains from its sparsity."""
    return model.g.curvature() is not None and not model.p.indicator


def on_exact_equation(
    model: Model, like: Tensor, start: Iterate | None, job: Job, trusted: bool = False
) -> Outcome:
    metric, point, cold = choose_metric(model, like), None, start is None or trusted
    start = model.zeros(like) if start is None else unless_astray(model, metric, start)
    if job.method == "auto" and job.max_iter > 0 and is_dense_least_squares(model):
        return _least_squares(model, metric, start, job, cold)
    if not cold:
        point = evaluate_at(model, metric, start)
        if stale := _if_stale(model, start, measure(model, metric, point, job.tol).worst):
            point, start, cold = None, stale, True
    if cold and job.method == "auto" and job.max_iter > 0:
        start, metric = approach(model, metric, start, job)
        start = unless_astray(model, metric, start)

    strategy = (
        PrimalDualNewton(start)
        if job.method == "alpdsn"
        else GuardedNewton(start, torch.ones_like(like), job.method == "auto")
    )
    return iterate(model, metric, point or evaluate_at(model, metric, start), strategy, job)


def _least_squares(model: Model, metric: Metric, start: Iterate, job: Job, cold: bool) -> Outcome:
    sigma, trial = torch.ones_like(start.x[:, :1]), None
    if not cold:
        trial = Trial.of(model, metric, sigma, start.x, model.K.forward(start.x))
        if stale := _if_stale(model, start, trial.residual):
            trial, start = None, stale
    if trial is None:
        start, sigma, _ = split_least_squares(model, metric, start, job, rough=False)
        start = unless_astray(model, metric, start)
        trial = Trial.of(model, metric, sigma, start.x, start.z)
    start, steps = take_full_steps(model, metric, sigma, trial, job)
    rest = replace(job, max_iter=job.max_iter - int(steps.max()), refined=True)
    strategy = GuardedNewton(start, sigma, True, has_failed=True)
    outcome = iterate(model, metric, evaluate_at(model, metric, start, sigma), strategy, rest)
    return outcome.replace(iterations=outcome.iterations + steps)


def _if_stale(model: Model, start: Iterate, residual: Tensor) -> Iterate | None:
    """Where first-order steps should begin, if a warm start with this residual needs them."""
    if (residual <= _STALE).all():
        return None
    return start.where(residual <= _USELESS, model.zeros(residual))


def unless_astray(model: Model, metric: Metric, start: Iterate) -> Iterate:
    """`start`, with 0 for the items that are out of all proportion to their data.

    First-order steps need this too: in float32, and with estimated step sizes, they can diverge.
    """
    x_root, z_root = metric.roots()
    size = norm(start.x / x_root) + norm(start.y * z_root)
    limit = metric.data_size if model.c is None else metric.data_size + norm(model.c * x_root)
    sane = size <= _ASTRAY * limit
    return start if sane.all() else start.where(sane, model.zeros(size))
