"""One solve on all the columns: which methods it takes, and in what order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._barriers import Barrier, smoothing_of
from .._core import Status
from ..atoms import PSD
from ..atoms._internal import parts_of
from ..operators import Dense, Operator, Sparse
from .exact import is_regression, on_exact_equation, unless_astray
from .metric import choose_metric
from .model import Iterate, Model
from .outcome import Job, Outcome
from .path import barrier_for, follow_path
from .polish import polish, recentre, solve_without_kinks
from .splitting import patience_for, solve_by_splitting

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
    start = model.zeros(like) if start is None else unless_astray(model, metric, start)
    return _retry(solve_by_splitting(model, metric, start, job, patience), job, finish)


def _by_newton_steps(
    model: Model, like: Tensor, start: Iterate | None, job: Job, trusted: bool
) -> Outcome:
    barrier = (
        barrier_for(model, like) if job.method == "auto" and not is_regression(model) else None
    )
    if barrier is None:
        return on_exact_equation(model, like, start, job, trusted)
    is_quick, model = start is not None or _quick_steps_pay(model), _unpacked(model, like)

    def thorough(items: Tensor | None, reached: Iterate | None, job: Job) -> Outcome:
        if items is None:
            return _on_path(model, barrier, like, reached, job)
        return _on_path(model.select(items), barrier.select(items), like[items], reached, job)

    if start is None and not (torch.zeros_like(like) + barrier.degree()).any():
        return _retry(solve_without_kinks(model, like, job), job, thorough)
    if _path_is_dear(model, barrier):
        patient = replace(job, max_iter=min(job.max_iter, _PATIENT_STEPS))
        return _retry(on_exact_equation(model, like, start, patient), job, thorough)
    if not is_quick:
        return thorough(None, None, job)
    quick = on_exact_equation(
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
        return on_exact_equation(model, like, reached, job)

    def resume(items: Tensor, start: Iterate, job: Job) -> Outcome:
        return on_exact_equation(model.select(items), like[items], start, job)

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
