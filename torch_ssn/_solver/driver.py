"""The solver's entry: it sorts out the items, and sends the others to the right loop."""

from __future__ import annotations

import math
import time

import torch
from torch import Tensor

from .._model import Iterate, Model
from .._settings import Settings
from .._solution import Status
from .newton import solve_by_newton
from .outcome import Job, Outcome
from .sieve import sieving_pays, solve_by_sieving


def minimize(
    model: Model, like: Tensor, start: Iterate | None, crossed: Tensor | None, settings: Settings
) -> Outcome:
    """`like` is (B, 1). Items whose bounds have `crossed` are infeasible as they stand."""
    limit = math.inf if settings.time_limit is None else settings.time_limit
    job = Job(
        settings.tolerance(like.dtype),
        settings.max_iter,
        time.perf_counter() + limit,
        settings.method,
        settings.verbose,
    )
    if crossed is None:
        return _solve(model, like, start, job)
    bad, good = (mask.squeeze(-1).nonzero().squeeze(-1) for mask in (crossed, ~crossed))
    solved = _solve(model.select(good), like[good], start and start.select(good), job)
    return Outcome.merge([(bad, _infeasible(model, like[bad])), (good, solved)])


def _solve(model: Model, like: Tensor, start: Iterate | None, job: Job) -> Outcome:
    if len(like) == 0:
        return _infeasible(model, like)
    solve = solve_by_sieving if sieving_pays(model, like) else solve_by_newton
    return solve(model, like, start, job)


def _infeasible(model: Model, like: Tensor) -> Outcome:
    steps = torch.zeros_like(like, dtype=torch.long)
    return Outcome(model.zeros(like), steps + Status.INFEASIBLE, like + math.inf, steps, like + 1)
