"""Adaptive sieving: solve on a few columns, and bring in those that violate optimality."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from .._indexing import largest
from .._model import Iterate, Model
from .._solution import Status
from ..atoms._calculus import anchor, can_sieve, take
from .metric import Metric
from .newton import solve_by_newton, solve_roughly
from .outcome import Job, Outcome

_LEAST_COLUMNS = 1000
_LEAST_COST = 3e5
_NEW = 8.0  # √(this · n) new columns cost about as much to factor as one product with all n
_MOST_NEW = 500
_CLOSE = 0.1  # after a smaller relative violation, the next working set is probably the last
_FREE_ROUNDS = 30  # after these the working set only grows, which makes the sieve end


def sieving_pays(model: Model, like: Tensor) -> bool:
    n = model.K.size[1]
    return (
        model.Q is None
        and n >= _LEAST_COLUMNS
        and model.K.cost >= _LEAST_COST
        and 2 * len(like) * _new_columns(n) <= n
        and can_sieve(model.p, like.device)
    )


def _new_columns(n: int) -> int:
    return min(int((_NEW * n) ** 0.5), _MOST_NEW)


def solve_by_sieving(model: Model, like: Tensor, start: Iterate | None, job: Job) -> Outcome:
    """The batch shares one working set, so that a shared operator stays shared."""
    current, n = start or _first_guess(model, like), model.K.size[1]
    score = model.pull(current.y, None).abs()
    chosen = torch.zeros_like(score[0], dtype=torch.bool)
    iterations = torch.zeros_like(like, dtype=torch.long)
    excess, new, sigma, grow_only = 1.0 if start is None else 0.0, _new_columns(n), None, False
    for round_ in count():
        # Keep the support, and add the columns that are pulled hardest.
        support = (current.x != 0).any(0)
        grow_only = grow_only or round_ >= _FREE_ROUNDS
        kept = support | chosen if grow_only else support
        wanted = max(new, int(support.sum()) // len(like))
        chosen = model.p.widen(kept | _best_columns(score, kept, wanted))
        index = chosen.nonzero().squeeze(-1)
        part, task = (
            _restrict(model, index),
            replace(job, max_iter=job.max_iter - int(iterations.max())),
        )
        if part is None:
            outcome = solve_by_newton(model, like, current if round_ or start else None, task)
            return outcome.replace(iterations=outcome.iterations + iterations)

        # While many columns are missing, a rough answer serves to find them.
        guess = current.replace(x=current.x[:, index]) if round_ or start else None
        is_rough = excess > _CLOSE and not grow_only and not job.is_over(int(iterations.max()))
        if is_rough:
            outcome = solve_roughly(
                part, like, guess, replace(task, tol=max(job.tol, 0.2 * excess)), sigma
            )
        else:
            outcome = solve_by_newton(part, like, guess, task, trusted=round_ > 0)
        iterations, sigma = iterations + outcome.iterations, outcome.sigma
        x = torch.zeros_like(score).index_copy_(-1, index, outcome.iterate.x)
        current = outcome.iterate.replace(x=x)

        # Check all the columns. An infeasible working set's certificate shows those that it lacks.
        pull = model.pull(current.y, None)
        size, strongest = pull.abs(), largest(pull).clamp_min(torch.finfo(x.dtype).tiny)
        step = outcome.metric.x.mean(-1, keepdim=True)
        violation = _violation(model, part, index, x, pull, step)
        lacking = outcome.status == Status.INFEASIBLE
        noise = 100 * torch.finfo(x.dtype).eps * strongest
        violated = (violation > job.tol / 2 * size + noise) & (outcome.status < Status.INFEASIBLE)
        unfinished = violated.any(-1, keepdim=True) | lacking
        relative = torch.where(lacking, 1.0, largest(violation * violated) / strongest)
        excess = float(relative.max())
        if job.verbose:
            print(f"sieve: {len(index)} of {n} columns, largest violation outside {excess:.2e}")
        if not is_rough and (job.is_over(int(iterations.max())) or not unfinished.any()):
            limit = Status.TIME_LIMIT if job.out_of_time() else Status.MAX_ITER
            status = torch.where(unfinished, limit, outcome.status)
            metric = _embed(outcome.metric, index, n)
            return Outcome(
                current, status, outcome.residual.maximum(relative), iterations, sigma, metric
            )

        score = torch.where(violated, violation + strongest, size)
        new = min(_new_columns(n), max(_new_columns(n) // 4, 2 * int(violated.sum(-1).max())))
        if lacking.any():
            new, grow_only = len(index), True
    raise AssertionError("unreachable")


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


def _violation(
    model: Model, part: Model, index: Tensor, x: Tensor, pull: Tensor, step: Tensor
) -> Tensor:
    """How much a proximal gradient step on the whole differs from the one on the working set."""
    u = torch.addcmul(x, step, pull)
    own = part.p.prox(u.index_select(-1, index), step)
    return (model.p.prox(u, step).index_add(-1, index, own, alpha=-1) / step).abs_()
