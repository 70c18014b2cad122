"""Adaptive sieving: solve on a few columns, and bring in those that violate optimality."""

from __future__ import annotations

import os
from dataclasses import replace

import torch
from torch import Tensor

from .._indexing import largest
from .._model import Iterate, Model
from .._solution import Status
from ..atoms._calculus import anchor, can_sieve, take
from .metric import Metric
from .newton import solve_by_newton
from .outcome import Job, Outcome

P = lambda k, d: float(os.environ.get(k, d))
_LEAST_COLUMNS = 1000
_LEAST_COST = 3e5
_T0, _SDIV, _TF, _MULT = 0.3, 10.0, 0.2, 1.0
_NEW_COLUMNS = int(P("NEWC", 400))
_LOOSE_STEPS = int(P("LST", 30))
_FREE_ROUNDS = 20  # after these the working set only grows, which makes the sieve end


def sieving_pays(model: Model, like: Tensor) -> bool:
    n = model.K.size[1]
    return (
        model.Q is None
        and n >= _LEAST_COLUMNS
        and model.K.cost >= _LEAST_COST
        and len(like) * _NEW_COLUMNS <= n
        and can_sieve(model.p, like.device)
    )


def solve_by_sieving(model: Model, like: Tensor, start: Iterate | None, job: Job) -> Outcome:
    """The batch shares one working set, so that a shared operator stays shared."""
    current = start or _first_guess(model, like)
    pull = model.pull(current.y, None)
    score = pull.abs()
    chosen = torch.zeros_like(pull[0], dtype=torch.bool)
    tol, sigma, iterations = max(job.tol, _T0) if start is None else job.tol, None, 0
    growing = True
    for round_ in range(10**9):
        if growing:
            support = (current.x != 0).any(0)
            kept = support | chosen if round_ >= _FREE_ROUNDS else support
            chosen = model.p.widen(kept | _best_columns(score, kept, support))
            index = chosen.nonzero().squeeze(-1)
            part = _restrict(model, index)
        left = job.max_iter - int(torch.as_tensor(iterations).max())
        if part is None:
            outcome = solve_by_newton(model, like, current, replace(job, max_iter=left), sigma)
            return outcome.replace(iterations=outcome.iterations + iterations)

        final = tol <= job.tol and not growing
        task = replace(job, tol=tol, max_iter=left if final else min(left, _LOOSE_STEPS))
        guess = None if start is None and round_ == 0 else current.replace(x=current.x[:, index])
        outcome = solve_by_newton(part, like, guess, task, sigma)
        iterations = iterations + outcome.iterations
        sigma = (outcome.sigma / _SDIV).clamp_min(10)
        x = torch.zeros_like(pull).index_copy_(-1, index, outcome.iterate.x)
        current = outcome.iterate.replace(x=x)

        pull = model.pull(current.y, None)
        violation = _violation(model, part, index, x, pull, outcome.metric.x.mean(-1, keepdim=True))
        relative = largest(violation) / largest(pull).clamp_min(torch.finfo(x.dtype).tiny)
        violated = violation > job.tol / 2 * pull.abs() + 1e2 * torch.finfo(x.dtype).eps * largest(
            pull
        )
        growing = bool(violated.any())
        if job.verbose:
            print(
                f"sieve: {len(index)} columns, {int((x != 0).sum())} nonzero, {int(violated.sum())} violated, {float(relative.max()):.1e}; tol {tol:.1e} steps {int(outcome.iterations.max())} sigma {float(outcome.sigma.max()):.1e}"
            )
        stopped = job.out_of_time() or int(iterations.max()) >= job.max_iter
        solved = (outcome.residual <= job.tol) & ~violated.any(-1, keepdim=True)
        if stopped or (final and not growing) or solved.all():
            limit = Status.TIME_LIMIT if job.out_of_time() else Status.MAX_ITER
            status = torch.where(solved, Status.SOLVED, limit if stopped else outcome.status)
            residual = outcome.residual.maximum(relative)
            metric = _embed(outcome.metric, index, x.shape[-1])
            return Outcome(current, status, residual, iterations, sigma, metric)
        tol = max(job.tol, min(tol, _TF * float(relative.max()))) if growing else job.tol
        score = torch.where(violated, violation + largest(pull), pull.abs())
    raise AssertionError


def _first_guess(model: Model, like: Tensor) -> Iterate:
    """x = 0, with a multiplier that points from Kx = 0 to where g wants it."""
    zeros = model.zeros(like)
    smooth = model.g.curvature() is not None
    return zeros.replace(y=-model.g.gradient(zeros.z) if smooth else anchor(model.g, zeros.z))


def _best_columns(score: Tensor, kept: Tensor, support: Tensor) -> Tensor:
    count = max(_NEW_COLUMNS, int(_MULT * int(support.sum()) / len(score)))
    best = score.masked_fill(kept, -1).topk(min(count, len(kept)), sorted=False).indices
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
