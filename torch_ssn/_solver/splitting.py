"""Where a Newton step costs as much as many first-order steps, take those while they progress."""

from __future__ import annotations

import math
from itertools import count

import torch
from torch import Tensor

from .._core import Status, norm
from ..atoms._internal import Zero, leaves_of, parts_of
from .admm import Splitting, image_shape
from .equation import evaluate_at
from .first_order import converted
from .metric import Metric
from .model import Iterate, Model
from .optimality import confirm, measure
from .outcome import Job, Outcome

_LEAST_PIXELS = 100
# Of a matrix that a prox decomposes. Newton's method stays cheap for longer on a low-rank set.
_LEAST_ENTRIES, _LEAST_ENTRIES_IN_SET = 100, 2000
_LEAST_SPARSE = 500
_SPARSE_PATIENCE = 150
_IMAGE_PATIENCE = 1000
_MATRIX_PATIENCE = 80
_SINGLE_REACH = 1e-5  # float32 serves until the steps are this short
_ROUND = 2  # pairs of steps between two looks at the progress, or a twentieth of those so far


def patience_for(model: Model, like: Tensor) -> int:
    """How many steps may go into halving the residual before Newton's method is the cheaper."""
    m, n = model.K.size
    if model.Q is not None or (model.p.indicator and model.g.indicator):
        return 0
    if n >= _LEAST_PIXELS and image_shape(model, like):
        return _IMAGE_PATIENCE
    if n >= _LEAST_ENTRIES and model.K.is_selection:
        leaves = [*leaves_of(model.p), *leaves_of(model.g)]
        is_large = n >= _LEAST_ENTRIES_IN_SET
        patience = max(_MATRIX_PATIENCE, math.isqrt(n))  # Newton's CG grows longer with the order
        return patience * any(f.costly and (is_large or not f.indicator) for f in leaves)
    if _LEAST_SPARSE <= n < m / 2.5 and isinstance(model.p, Zero) and not model.K.is_dense:
        # A fit with penalties over a graph. One with fewer rows, as a chain, is cheap to factor.
        parts = parts_of(model.g)[0]
        is_fit = any(f.quadratic for f in parts) and not any(f.indicator for f in parts)
        return _SPARSE_PATIENCE * (is_fit and model.g.curvature() is None)
    return 0


def solve_by_splitting(
    model: Model, metric: Metric, start: Iterate, job: Job, patience: int
) -> Outcome:
    """Items that this leaves open are INACCURATE. No Newton step is counted."""
    method, dtype = Splitting(model, metric, start), start.x.dtype
    exact, is_single = method, False  # `exact` keeps the data while a float32 copy runs
    # The method's own residual only tells when to apply the real test.
    goal = torch.full_like(start.x[:, :1], job.tol / 4)
    steps, next_weights, record, last_progress = 0, 0, math.inf, 0
    for round_ in count():
        length = 2 * min(1 + round_, max(_ROUND, steps // 40))
        residual, change = method.advance(length)
        steps += length
        figures = change.clamp_min(1e-20).log().mean(), (residual / goal).max(), change.max()
        level, excess, moved = torch.stack(figures).tolist()
        if level < record - math.log(2) / len(goal):
            record, last_progress = level, steps
        idle = steps - last_progress
        if job.verbose:
            print(f"{steps:5d} ADMM steps, residual {float(residual.max()):.2e}")

        stopped = (idle > patience and not is_single) or job.out_of_time()
        if excess <= 1 or stopped:
            outcome = _judge(model, metric, converted(method.iterate, dtype), start, job)
            is_open = outcome.residual > job.tol
            if stopped or not (is_open & (residual > 0)).any():
                return outcome
            shortfall = (job.tol / outcome.residual).clamp_min(1e-2)
            goal = torch.where(is_open & (residual > 0), 0.7 * shortfall * residual, goal)

        if round_ == 0 and moved > 30 * _SINGLE_REACH and dtype != torch.float32:
            method, is_single = converted(method, torch.float32), True
        elif is_single and (moved < _SINGLE_REACH or idle > min(30 + steps // 4, patience)):
            method, is_single, last_progress = exact.resumed_from(method), False, steps
        if steps >= next_weights:
            method.reweigh()
            next_weights = steps + steps // 8
    raise AssertionError


def _judge(model: Model, metric: Metric, found: Iterate, start: Iterate, job: Job) -> Outcome:
    """The outcome at `found`, by the same test that ends Newton's method."""
    finite = (found.x.sum(-1, keepdim=True) + found.y.sum(-1, keepdim=True)).isfinite()
    point = evaluate_at(model, metric, found.where(finite, start))
    residual = confirm(model, metric, point, measure(model, metric, point, job.tol))
    status = torch.where(residual <= job.tol, Status.SOLVED, Status.INACCURATE)
    sigma = point.steps.sigma
    if not any(part.quadratic for part in parts_of(model.g)[0]):
        # No curvature set the metric's scale, and the derivative's solves depend on it.
        x_root, z_root = metric.roots()
        balance = norm(point.X / x_root) / norm(point.w.y * z_root)
        metric = metric.rebalanced(torch.where(balance > 0, balance, 1.0).clamp(1e-3, 1e3))
    return Outcome(point.iterate, status, residual, torch.zeros_like(status), sigma, metric)
