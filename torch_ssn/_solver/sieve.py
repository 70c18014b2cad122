"""Adaptive sieving: solve on a few columns, and bring in those that violate optimality."""

from __future__ import annotations

from dataclasses import replace
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import Status, largest, take
from ..atoms._internal import anchor, can_sieve
from .least_squares_start import is_dense_least_squares
from .metric import Metric
from .model import Iterate, Model
from .newton import solve_by_newton
from .outcome import Job, Outcome
from .rough import solve_roughly

_LEAST_COLUMNS = 1000
_LEAST_COST = 3e5
_ROUND_OVERHEAD = 2e6  # in entries of a product
_MOST_NEW = 500
_CLOSE = 0.1  # after a smaller relative violation, the next working set is probably the last
_TOO_ROUGH = 0.3  # a rough answer with a larger residual would mislead
_FREE_ROUNDS = 30  # after these the working set only grows, which makes the sieve end


def sieving_pays(model: Model, like: Tensor) -> bool:
    n = model.K.size[1]
    return (
        model.Q is None
        and n >= _LEAST_COLUMNS
        and model.K.cost >= _LEAST_COST
        and 2 * len(like) * _new_columns(model) <= n
        and can_sieve(model.p, like.device)
    )


def _new_columns(model: Model) -> int:
    """As many as cost about as much to factor as the rest of a round."""
    m, n = model.K.size
    return min(int(2 * (n + min(_ROUND_OVERHEAD / m, n)) ** 0.5), _MOST_NEW)


def solve_by_sieving(model: Model, like: Tensor, start: Iterate | None, job: Job) -> Outcome:
    """The batch shares one working set, so that a shared operator stays shared."""
    current = start or _first_guess(model, like)
    chosen = (current.x != 0).any(0)
    check = _check(model, current, chosen, job.tol)
    iterations = torch.zeros_like(like, dtype=torch.long)
    may_be_rough, grow_only, sigma = True, False, None
    for round_ in count():
        # Keep the support, and add the columns that are pulled hardest.
        support = (current.x != 0).any(0)
        grow_only = grow_only or round_ >= _FREE_ROUNDS
        kept = support | chosen if grow_only else support
        wanted = max(check.wanted, int(kept.sum()) // len(like) if check.excess > _CLOSE else 0)
        chosen = model.p.widen(kept | _best_columns(check.score, kept, wanted))
        index = chosen.nonzero().squeeze(-1)
        part, spent = _restrict(model, index), int(iterations.max())
        task, is_warm = replace(job, max_iter=job.max_iter - spent), bool(round_ or start)
        if part is None:
            outcome = solve_by_newton(model, like, current if is_warm else None, task)
            return outcome.replace(iterations=outcome.iterations + iterations)

        # While many columns are missing, a rough answer serves to find them.
        guess = current.replace(x=current.x[:, index]) if is_warm else None
        is_rough = may_be_rough and not (grow_only or job.is_over(spent))
        if is_rough := is_rough and (check.excess > _CLOSE or not is_warm):
            outcome = solve_roughly(
                part, like, guess, replace(task, tol=0.2 * max(check.excess, _CLOSE)), sigma
            )
            may_be_rough = bool((outcome.residual <= _TOO_ROUGH).all())
        else:
            outcome = solve_by_newton(
                part, like, guess, task, trusted=round_ > 0 or is_dense_least_squares(part)
            )
        iterations, sigma = iterations + outcome.iterations, outcome.sigma
        x = torch.zeros_like(current.x).index_copy_(-1, index, outcome.iterate.x)
        current = outcome.iterate.replace(x=x)

        # Check all the columns. An infeasible working set's certificate shows those that it lacks.
        check = _check(model, current, chosen, job.tol)
        lacking = outcome.status == Status.INFEASIBLE
        unfinished = lacking | ((check.violation > 0) & (outcome.status < Status.INFEASIBLE))
        if lacking.any():
            check = check._replace(excess=1.0)
        grow_only = grow_only or bool(lacking.any()) or (not is_rough and check.excess <= _CLOSE)
        if job.verbose:
            print(f"sieve: {len(index)} columns, largest violation outside them {check.excess:.2e}")
        if not is_rough and (job.is_over(int(iterations.max())) or not unfinished.any()):
            limit = Status.TIME_LIMIT if job.out_of_time() else Status.MAX_ITER
            status, residual = torch.where(unfinished, limit, outcome.status), outcome.residual
            metric = _embed(outcome.metric, index, len(chosen))
            return Outcome(
                current, status, residual.maximum(check.violation), iterations, sigma, metric
            )
    raise AssertionError("unreachable")


class _Check(NamedTuple):
    score: Tensor  # of each column, as a candidate
    violation: Tensor  # (B, 1): the largest outside the working set, relative to the strongest pull
    excess: float  # the largest of those
    wanted: int  # new columns


def _check(model: Model, at: Iterate, chosen: Tensor, tol: float) -> _Check:
    """Outside the working set, a proximal gradient step from an optimal point stays at zero."""
    pull, limits = model.pull(at.y, None), torch.finfo(at.x.dtype)
    size = pull.abs()
    strongest = size.amax(-1, keepdim=True).clamp_min(limits.tiny**0.5)
    # Any step will do; a short one leaves the order within x alone, which keeps the prox cheap.
    step = torch.where(at.x.any(-1, keepdim=True), 1e-3 * largest(at.x), 1.0) / strongest
    moved = (model.p.prox(torch.addcmul(at.x, step, pull), step) / step).abs_()
    violated = (moved > tol / 2 * size + 100 * limits.eps * strongest) & ~chosen
    violation = (moved * violated).amax(-1, keepdim=True) / strongest
    usual = _new_columns(model)
    wanted = min(usual, max(usual // 4, 2 * int(violated.sum(-1).max())))
    score = torch.where(violated, moved + strongest, size)
    return _Check(score, violation, float(violation.max()), wanted)


def _first_guess(model: Model, like: Tensor) -> Iterate:
    """x = 0, with a multiplier that points from Kx = 0 to where g wants it."""
    zeros = model.zeros(like)
    smooth = model.g.curvature() is not None
    return zeros.replace(y=-model.g.gradient(zeros.z) if smooth else anchor(model.g, zeros.z))


def _best_columns(score: Tensor, kept: Tensor, wanted: int) -> Tensor:
    best = score.masked_fill(kept, -1).topk(min(wanted, len(kept)), sorted=False).indices
    return torch.zeros_like(kept).index_fill_(0, best.flatten(), True)


def _restrict(model: Model, index: Tensor) -> Model | None:
    if 2 * len(index) > model.K.size[1]:
        return None
    p, K = model.p.restrict(index), model.K.restrict(index)
    if p is None or K is None:
        return None
    return model.replace(p=p, K=K, c=None if model.c is None else take(model.c, index))


def _embed(metric: Metric, index: Tensor, size: int) -> Metric:
    """The working set's metric, with its mean step for the other entries."""
    if metric.x.shape[-1] == 1:
        return metric
    steps = metric.x.mean(-1, keepdim=True).repeat(1, size)
    return metric.replace(x=steps.index_copy_(-1, index, metric.x))
