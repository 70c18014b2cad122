"""Adaptive sieving: solve on a few columns, and bring in those that violate optimality."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import Status
from ...atoms._internal import anchor
from ..forms import SmoothFit
from ..goal import Start
from ..model import Iterate, Model, Task
from ..working_sets import Prices, prices, rough_prices
from .base import InnerSolver, Proposal

_CLOSE = 0.1  # after a smaller relative violation, the next working set is probably the last
_TOO_ROUGH = 0.3  # a rough answer with a larger residual would mislead
# A round with no new least violation shows that the rough answers are too noisy.
_SHARPENING = 0.4  # each such setback makes them finer
_SETBACKS = 5  # and after so many they end
_FREE_ROUNDS = 30  # after these the working set only grows, which makes the sieve end


def sieve(task: Task, solve: InnerSolver, intake: int) -> Proposal:
    """The batch shares one working set, so that a shared operator stays shared.

    A round adds `intake` columns for each item, or as many as there are if many are missing.
    """
    model = task.model
    goal = solve.goal
    point = task.start or _first_guess(model, task.like)
    chosen = point.x.any(0)
    outside = _violators(rough_prices(model, point), chosen, goal.tol)
    violation = outside.largest
    has_proof = False
    may_be_rough = goal.method == "auto"
    only_grows = False
    least_violation = math.inf
    widest = 0
    setbacks = 0
    while solve.next_round():
        is_first = solve.rounds == 1
        is_warm = task.start is not None or not is_first
        is_far = violation > _CLOSE
        only_grows |= solve.rounds > _FREE_ROUNDS

        # Keep the support, and add the columns with the best scores.
        kept = point.x.any(0) | chosen if only_grows else point.x.any(0)
        count = min(intake, max(intake // 4, 2 * outside.most, 1))
        if is_far:
            count = max(count, int(kept.sum()) // len(task.like))
        chosen, index, part = _working_set(model, kept, outside.score, count)

        # While many columns are missing, a rough answer serves to find them.
        is_rough = may_be_rough and part is not model and not only_grows and (is_far or not is_warm)
        rough_tol = 0.2 * max(violation, _CLOSE) * _SHARPENING**setbacks
        outcome = solve(
            Task(task.like, part, point.replace(x=point.x[:, index]) if is_warm else None),
            tol=rough_tol if is_rough else goal.tol,
            verify=not is_rough,
            start=goal.start if is_first else Start.NEARBY,
        )
        x = torch.zeros_like(point.x).index_copy_(-1, index, outcome.iterate.x)
        point = outcome.iterate.replace(x=x)
        has_proof = bool(outcome.statuses & {Status.INFEASIBLE, Status.UNBOUNDED})
        may_be_rough &= not is_rough or bool((outcome.residual <= _TOO_ROUGH).all())

        # Price all the columns.
        outside = _violators((rough_prices if is_rough else prices)(model, point), chosen, goal.tol)
        setbacks += outside.largest >= least_violation and len(index) <= 1.2 * widest
        least_violation = min(least_violation, outside.largest)
        widest = max(widest, len(index))
        may_be_rough &= setbacks < _SETBACKS

        # An infeasible working set's certificate shows the columns that it lacks.
        is_lacking = Status.INFEASIBLE in outcome.statuses and part is not model
        violation = 1.0 if is_lacking else outside.largest
        only_grows |= is_lacking or (not is_rough and violation <= _CLOSE)
        if is_rough or is_lacking:
            continue
        if not (outside.has_any & (outcome.status < Status.INFEASIBLE)).any():
            break
    return Proposal(point, point if has_proof else None)


class _Violators(NamedTuple):
    """The columns outside the working set that violate optimality."""

    has_any: Tensor  # (B, 1)
    largest: float  # relative violation in the batch
    most: int  # that one item has
    score: Tensor  # of every column as a candidate; the violators come first


def _violators(priced: Prices, chosen: Tensor, tol: float) -> _Violators:
    size, strongest, excess = priced
    noise = 100 * torch.finfo(size.dtype).eps * strongest
    violated = (excess > noise.add(size, alpha=tol / 2)) & ~chosen
    violation = (excess * violated).amax(-1, keepdim=True) / strongest
    largest, most = torch.stack([violation.max(), violated.sum(-1).max()]).tolist()
    score = torch.where(violated, excess + strongest, size)
    return _Violators(violation > 0, largest, int(most), score)


def _working_set(
    model: Model, kept: Tensor, score: Tensor, count: int
) -> tuple[Tensor, Tensor, Model]:
    """`kept` and each item's `count` best others: as a mask, as indices, and the model on them.

    That is the whole model if they are more than half of its columns.
    """
    best = score.masked_fill(kept, -1).topk(min(count, len(kept)), sorted=False).indices
    chosen = model.p.widen(kept.index_fill(0, best.flatten(), True))
    index = chosen.nonzero().squeeze(-1)
    part = model.restricted(index) if 2 * len(index) <= len(kept) else None
    if part is not None:
        return chosen, index, part
    chosen = torch.ones_like(kept)
    return chosen, chosen.nonzero().squeeze(-1), model


def _first_guess(model: Model, like: Tensor) -> Iterate:
    """x = 0, with a multiplier that points from Kx = 0 to where g wants it."""
    zeros = model.zeros(like)
    is_smooth = SmoothFit.matches(model)
    return zeros.replace(y=-model.g.gradient(zeros.z) if is_smooth else anchor(model.g, zeros.z))
