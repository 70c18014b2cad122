"""The solver's entry: it sorts out the items, and sends the others to the right loop."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core import Batched, Status
from .metric import Metric
from .model import Iterate, Model
from .newton import solve_by_newton
from .outcome import Job, Outcome
from .settings import Settings
from .sieve import sieving_pays, solve_by_sieving

_CHUNK_ENTRIES = 1 << 25  # of working memory for the items that are solved together
_FAR = 1e-7  # a residual above which a stall may mean that there is no solution


@dataclass(eq=False)
class Task(Batched):
    like: Tensor  # (B, 1)
    model: Model
    crossed: Tensor | None  # (B, 1): items with a lower bound above its upper one
    start: Iterate | None


def minimize(task: Task, settings: Settings) -> Outcome:
    like = task.like
    limit = math.inf if settings.time_limit is None else settings.time_limit
    job = Job(
        settings.tolerance(like.dtype),
        settings.max_iter,
        time.perf_counter() + limit,
        settings.method,
        settings.verbose,
    )
    if task.start is not None:
        task = task.replace(start=task.start.map_tensors(lambda t: t.expand(len(like), -1)))
    if task.crossed is None or not task.crossed.any():
        return _solve_in_chunks(task, job)
    crossed = task.crossed.expand_as(like).squeeze(-1)
    bad, good = crossed.nonzero().squeeze(-1), (~crossed).nonzero().squeeze(-1)
    parts = [(bad, _infeasible(task.model, like[bad]))]
    if len(good):
        parts.append((good, _solve_in_chunks(task.select(good), job)))
    return Outcome.merge(parts)


def chunks(model: Model, like: Tensor) -> list[Tensor | None]:
    """Sets of items whose factorisations fit in memory together; [None] if all of them do."""
    m, n = model.K.size
    per_item = min(n * (m if model.Q is None else m + n), int(model.K.cost) + n * n)
    size = max(_CHUNK_ENTRIES // (per_item + 30 * (m + n)), 1)
    if len(like) <= size:
        return [None]
    return list(torch.arange(len(like), device=like.device).tensor_split(-(-len(like) // size)))


def _solve_in_chunks(task: Task, job: Job) -> Outcome:
    if len(task.like) == 0:
        return _infeasible(task.model, task.like)
    parts: list = []
    for items in chunks(task.model, task.like):
        part = task if items is None else task.select(items)
        solve = solve_by_sieving if sieving_pays(part.model, part.like) else solve_by_newton
        outcome = solve(part.model, part.like, part.start, job)
        parts.append((items, _with_verdicts(part, outcome, job)))
    return Outcome.merge(parts)


def _with_verdicts(task: Task, outcome: Outcome, job: Job) -> Outcome:
    """Seek certificates again where one is missing, or is not enough."""
    suspect = (outcome.status == Status.INACCURATE) & (outcome.residual > _FAR)
    has_ray = outcome.status == Status.UNBOUNDED
    if not (suspect | has_ray).any():
        return outcome
    if job.method != "auto":  # primal-dual steps wander too much to trace a ray
        job = replace(job, method="auto")
        outcome = _overruled(task, outcome, suspect, job)
    if task.model.g.finite or task.model.c is None:
        return outcome
    # A ray shows unboundedness only if there is a feasible point. It also blurs a proof of none.
    task = task.replace(model=task.model.replace(c=None))
    return _overruled(
        task, outcome, has_ray | (suspect & (outcome.status != Status.INFEASIBLE)), job
    )


def _overruled(task: Task, outcome: Outcome, which: Tensor, job: Job) -> Outcome:
    """With any certificate that a new solve of the items `which` finds."""
    items = which.squeeze(-1).nonzero().squeeze(-1)
    if len(items) == 0:
        return outcome
    check = solve_by_newton(task.model.select(items), task.like[items], None, job)
    check = check.select((which.squeeze(-1).cumsum(0) - 1).clamp_min(0))
    proved = which & ((check.status == Status.INFEASIBLE) | (check.status == Status.UNBOUNDED))
    return outcome.replace(
        iterate=check.iterate.where(proved, outcome.iterate),
        status=torch.where(proved, check.status, outcome.status),
    )


def _infeasible(model: Model, like: Tensor) -> Outcome:
    steps, one = torch.zeros_like(like, dtype=torch.long), torch.ones_like(like)
    status, metric = steps + Status.INFEASIBLE, Metric(one, one, one, one)
    return Outcome(model.zeros(like), status, one * math.inf, steps, one, metric)
