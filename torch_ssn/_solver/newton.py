"""One solve on all the columns: scale, start, and pick the strategies."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._barriers import Barrier, smoothing_of
from .._indexing import norm
from .._model import Iterate, Model
from .._solution import Status
from ..atoms import PSD
from ..atoms._calculus import parts_of
from ..operators import Dense, Operator, Sparse
from .alm import GuardedNewton
from .alpdsn import PrimalDualNewton
from .equation import evaluate_at
from .first_order import approach
from .least_squares_start import is_dense_least_squares, split_least_squares
from .loop import iterate
from .metric import Metric, choose_metric
from .optimality import measure
from .outcome import Job, Outcome
from .path import barrier_for, follow_path
from .polish import polish, recentre, solve_without_kinks
from .splitting import patience_for, solve_by_splitting

_STALE = 0.05  # a warm start with a larger residual first takes first-order steps
_USELESS = 0.7  # and one with a residual above this is dropped
_ASTRAY = 1e6  # so is one this much larger than the data
_ROUGH_STEPS = 30
_QUICK_STEPS = 12  # before path following takes over
_PATIENT_STEPS = 150  # the same, where its steps are dear
_SMALL = 1 << 14  # entries of a matrix
_POLISH_COST = 13  # exact steps on larger semidefinite blocks cost as much as the whole path


def solve_by_newton(
    model: Model, like: Tensor, start: Iterate | None, job: Job, trusted: bool = False
) -> Outcome:
    """A `trusted` start goes straight to the first-order steps; any other is tested first."""
    patience = patience_for(model, like) if job.method == "auto" and job.max_iter > 0 else 0
    if not patience:
        return _by_newton_steps(model, like, start, job, trusted)

    def finish(items: Tensor, reached: Iterate, job: Job) -> Outcome:
        return _by_newton_steps(model.select(items), like[items], reached, job, False)

    metric = choose_metric(model, like)
    start = model.zeros(like) if start is None else _unless_astray(model, metric, start)
    return _retry(solve_by_splitting(model, metric, start, job, patience), job, finish)


def _by_newton_steps(
    model: Model, like: Tensor, start: Iterate | None, job: Job, trusted: bool
) -> Outcome:
    barrier = (
        barrier_for(model, like) if job.method == "auto" and not _is_regression(model) else None
    )
    if barrier is None:
        return _on_exact_equation(model, like, start, job, trusted)
    is_quick, model = start is not None or _quick_steps_pay(model), _unpacked(model, like)

    def thorough(items: Tensor | None, reached: Iterate | None, job: Job) -> Outcome:
        if items is None:
            return _on_path(model, barrier, like, reached, job)
        return _on_path(model.select(items), barrier.select(items), like[items], reached, job)

    if start is None and not (torch.zeros_like(like) + barrier.degree()).any():
        return _retry(solve_without_kinks(model, like, job), job, thorough)
    if _path_is_dear(model, barrier):
        patient = replace(job, max_iter=min(job.max_iter, _PATIENT_STEPS))
        return _retry(_on_exact_equation(model, like, start, patient), job, thorough)
    if not is_quick:
        return thorough(None, None, job)
    quick = _on_exact_equation(
        model,
        like,
        start,
        replace(job, max_iter=min(job.max_iter, _QUICK_STEPS), quick=job.max_iter > _QUICK_STEPS),
    )
    return _retry(quick, job, thorough)


def _quick_steps_pay(model: Model) -> bool:
    """From a cold start they seldom end on a linear program or on a sparse, uneven one."""
    is_linear = model.Q is None and model.p.indicator and model.g.indicator
    if is_linear:
        return smoothing_of(model.p, model.g) is not None
    return model.K.is_dense or model.K.is_selection or not model.g.indicator


def _path_is_dear(model: Model, barrier: Barrier) -> bool:
    """Semidefinite blocks fill its system, which has an order of n² with entrywise bounds."""
    m, n = model.K.size
    is_full = any(isinstance(part, PSD) for part in parts_of(model.p)[0]) and m < 2 * n
    return is_full and m**3 > 1e10 + 1e5 * barrier.cost * barrier.size


def _unpacked(model: Model, like: Tensor) -> Model:
    """With small or full sparse matrices stored densely, which saves many small operations."""

    def unpack(op: Operator) -> Operator:
        entries = math.prod(op.size)
        is_full = isinstance(op, Sparse) and op.is_dense
        if isinstance(op, Dense) or op.is_selection or (entries > _SMALL and not is_full):
            return op
        matrix = op.to_dense(like[: op.batch_size()]).contiguous()
        return object.__new__(Dense).replace(matrix=matrix, shape=op.shape, out_shape=op.out_shape)

    if model.linear_solver == "sparse" or model.K.size[1] ** 2 > _SMALL and not model.K.is_dense:
        return model
    return model.replace(K=unpack(model.K), Q=model.Q and unpack(model.Q))


def _on_path(
    model: Model, barrier: Barrier, like: Tensor, reached: Iterate | None, job: Job
) -> Outcome:
    mu = smoothing_of(model.p, model.g)
    outcome = follow_path(model, barrier, torch.zeros_like(like) + (0 if mu is None else mu), job)
    if outcome is None:
        return _on_exact_equation(model, like, reached, job)

    def resume(items: Tensor, start: Iterate, job: Job) -> Outcome:
        return _on_exact_equation(model.select(items), like[items], start, job)

    if mu is not None:
        outcome = recentre(model, outcome, job)
    elif barrier.cost <= _POLISH_COST:
        outcome = polish(model, outcome, job)
    return _retry(outcome, job, resume)


def _retry(outcome: Outcome, job: Job, solve: Callable[[Tensor, Iterate, Job], Outcome]) -> Outcome:
    """Give the items that are still open to `solve`, and keep the better of the two answers."""
    status = outcome.status
    settled = (
        (status == Status.SOLVED) | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    )
    items = (~settled).squeeze(-1).nonzero().squeeze(-1)
    if len(items) == 0:
        return outcome
    first = outcome.select(items)
    left = job.max_iter - int(first.iterations.max())
    if left <= 0:
        return outcome
    if job.out_of_time():
        return outcome.replace(status=torch.where(settled, status, Status.TIME_LIMIT))
    second = solve(items, first.iterate, replace(job, max_iter=left))
    worse = (second.residual > first.residual) & (second.status < Status.INFEASIBLE)
    second = second.replace(
        iterate=first.iterate.where(worse & (second.status != Status.SOLVED), second.iterate),
        residual=second.residual.minimum(first.residual),
        iterations=first.iterations + second.iterations,
    )
    kept = settled.squeeze(-1).nonzero().squeeze(-1)
    return Outcome.merge([(items, second), (kept, outcome.select(kept))]) if len(kept) else second


def solve_roughly(
    model: Model, like: Tensor, start: Iterate | None, job: Job, sigma: Tensor | None
) -> Outcome:
    """A digit or two, as cheaply as possible. `sigma` is where the last such solve ended."""
    job = replace(job, max_iter=min(job.max_iter, _ROUGH_STEPS))
    if job.method != "auto" or not (
        _is_regression(model) or (start and not barrier_for(model, like))
    ):
        return solve_by_newton(model, like, start, job)
    metric, start = choose_metric(model, like), start or model.zeros(like)
    if _is_regression(model):
        start, metric, sigma, residual = _approach(model, metric, start, job, rough=True)
        steps = torch.zeros_like(like, dtype=torch.long)
        return Outcome(start, steps + Status.MAX_ITER, residual, steps, sigma, metric)
    assert sigma is not None
    strategy = GuardedNewton(start, like + 1, True, resumed=(sigma / 10).clamp_min(10))
    return iterate(model, metric, evaluate_at(model, metric, start), strategy, job)


def _is_regression(model: Model) -> bool:
    """A smooth fit with a penalty: rarely degenerate, and each step gains from its sparsity."""
    return model.g.curvature() is not None and not model.p.indicator


def _on_exact_equation(
    model: Model, like: Tensor, start: Iterate | None, job: Job, trusted: bool = False
) -> Outcome:
    metric, sigma = choose_metric(model, like), torch.ones_like(like)
    point, cold = None, start is None or trusted
    start = model.zeros(like) if start is None else _unless_astray(model, metric, start)
    if not cold:
        point = evaluate_at(model, metric, start)
        worst = measure(model, metric, point, job.tol).worst
        if cold := not (worst <= _STALE).all():
            point, start = None, start.where(worst <= _USELESS, model.zeros(like))
    if cold and job.method == "auto" and job.max_iter > 0:
        start, metric, sigma, _ = _approach(model, metric, start, job)

    strategy = (
        PrimalDualNewton(start)
        if job.method == "alpdsn"
        else GuardedNewton(start, sigma, job.method == "auto")
    )
    return iterate(model, metric, point or evaluate_at(model, metric, start, sigma), strategy, job)


def _approach(
    model: Model, metric: Metric, start: Iterate, job: Job, rough: bool = False
) -> tuple[Iterate, Metric, Tensor, Tensor]:
    """First-order steps; also the metric and the σ that suit the point they reach, and its
    residual if that is known, else 0.
    """
    sigma = torch.ones_like(start.x[:, :1])
    residual = torch.zeros_like(sigma)
    if is_dense_least_squares(model):
        reached, sigma, residual = split_least_squares(model, metric, start, job, rough)
    else:
        reached, metric = approach(model, metric, start, job)
    # In float32, and with estimated step sizes, these steps can diverge.
    return _unless_astray(model, metric, reached), metric, sigma, residual


def _unless_astray(model: Model, metric: Metric, start: Iterate) -> Iterate:
    """`start`, with 0 for the items that are out of all proportion to their data."""
    x_root, z_root = metric.roots()
    size = norm(start.x / x_root) + norm(start.y * z_root)
    limit = metric.data_size if model.c is None else metric.data_size + norm(model.c * x_root)
    sane = size <= _ASTRAY * limit
    return start if sane.all() else start.where(sane, model.zeros(size))
