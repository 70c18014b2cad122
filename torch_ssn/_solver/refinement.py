"""Solving beyond the tolerance: where huge forces cancel, and near a kink for a gradient's sake."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._core import Status
from .budget import Budget
from .goal import CERTIFICATE_DRIVERS, Goal
from .model import Task
from .outcome import Outcome
from .resources import allowance_to_refine
from .thresholds import FURTHER
from .verify import (
    ABOVE_DECIDING,
    cancellation,
    counted_share,
    gradient_error,
    is_adrift,
    judge,
    may_be_faint,
)

_LEAST_ERROR = 10  # of a point, over its residual; each step that was needed adds one
_ALLOWED = 100.0  # the error of a gradient, over tol
_HARMLESS = 10.0  # the residual, over tol, that cancelling forces may hide
_EXACT = 0.575  # a power of eps, 1e-9 in float64: a point this near a kink lies at it


def refined_under_cancellation(
    task: Task,
    found: Outcome,
    goal: Goal,
    budget: Budget,
    solve: Callable[[int, Task, Goal], Outcome],
) -> Outcome:
    """`found`, with the items solved further in which cancelling forces hide an error.

    Those that are still far off, or may be for all that rounding shows, are INACCURATE.
    """
    finer = replace(goal.without(*CERTIFICATE_DRIVERS), cancelled=0.0)
    share = counted_share(task.model, goal, task.like.dtype)
    gain = share / counted_share(task.model, finer, task.like.dtype)
    if share == 1:
        return found
    is_solved = found.status == Status.SOLVED
    is_hidden = is_solved & (found.residual > _HARMLESS * goal.tol / gain)
    is_suspect = is_solved & may_be_faint(task.model, found.iterate)
    if not (is_hidden | is_suspect).any():
        return found
    harmful = ABOVE_DECIDING / share
    is_hidden &= cancellation(task.model, found.iterate) > harmful
    suspects = (is_hidden | is_suspect)[:, 0].nonzero()[:, 0]
    if not len(suspects):
        return found

    is_certain = cancellation(task.model, found.iterate, certain=True) > harmful
    found = _solved_further(task, found, is_hidden, is_certain, finer, budget, solve)
    has_failed = is_adrift(task.select(suspects).model, found.iterate.select(suspects), goal.tol)
    status = found.status[suspects].masked_fill(has_failed, Status.INACCURATE)
    status = found.status.index_copy(0, suspects, status)
    return found.replace(status=status, statuses=frozenset(status[:, 0].tolist()))


def _solved_further(
    task: Task,
    found: Outcome,
    is_hidden: Tensor,
    is_certain: Tensor,
    finer: Goal,
    budget: Budget,
    solve: Callable[[int, Task, Goal], Outcome],
) -> Outcome:
    """An item that misses the `finer` goal is INACCURATE if its cancellation is certain.

    A small median multiplier is not enough, since a linear program with many solutions has one too.
    """
    items = is_hidden[:, 0].nonzero()[:, 0]
    if not len(items):
        return found
    part = task.select(items)
    residual = judge(part.model, part.like, found.iterate.select(items), None, None, finer).residual
    is_open = residual[:, 0] > _HARMLESS * finer.tol
    items = items[is_open]
    if not len(items):
        return found

    old = found.select(items).replace(residual=residual[is_open])
    with budget.restricted(*allowance_to_refine(found, budget.steps_taken)):
        new = solve(len(FURTHER), task.select(items).replace(start=old.iterate), finer)
    is_better = (new.residual < old.residual) & (new.status < Status.INFEASIBLE)
    new = new.where(is_better, old).replace(iterations=old.iterations + new.iterations)
    has_failed = (new.residual > _HARMLESS * finer.tol) & is_certain[items]
    new.status = old.status.masked_fill(has_failed, Status.INACCURATE)
    new.residual = new.residual.where(has_failed, new.residual.minimum(found.residual[items]))
    for factor in found.factors:
        factor.mark_stale((task.like > 0).index_copy_(0, items, is_better))
    return found.updated(items, new)


def refined_near_kinks(
    task: Task,
    found: Outcome,
    goal: Goal,
    budget: Budget,
    steps: int,
    solve: Callable[[int, Task, Goal], Outcome],
) -> Outcome:
    """`found`, with the items that are in doubt solved further, by `solve(attempt, task, goal)`.

    The `steps` that it took, of any kind, show how ill-conditioned the problem is.
    """
    exact = torch.finfo(task.like.dtype).eps ** _EXACT

    def in_doubt(above: float) -> Tensor:
        is_open = (found.status == Status.SOLVED) & (found.residual > max(above, exact))
        if is_open.any():
            radius = ((_LEAST_ERROR + steps) * found.residual).clamp_max_(1.0).where(is_open, 0.0)
            error = gradient_error(task.model, found.iterate, radius, goal.tol)
            is_open &= error > _ALLOWED * goal.tol
        return is_open

    factors = found.factors
    statuses = found.statuses
    solvable = goal.without(*CERTIFICATE_DRIVERS)
    tolerances = [max(goal.tol / divisor, exact) for divisor in FURTHER]
    with budget.restricted(*allowance_to_refine(found, steps)):
        for attempt, tol in enumerate(tolerances):
            items = in_doubt(tol)[:, 0].nonzero()[:, 0]
            if not len(items) or budget.limit_reached():
                break
            old = found.select(items)
            part = task.select(items).replace(start=old.iterate)
            new = solve(attempt, part, solvable.inner(tol=tol))
            is_better = (new.residual < old.residual) & (new.status < Status.INFEASIBLE)
            spent = old.iterations + new.iterations
            new = new.where(is_better, old).replace(status=old.status, iterations=spent)
            found = found.updated(items, new)
            for factor in factors:
                factor.mark_stale((task.like > 0).index_copy_(0, items, is_better))
    count = int(in_doubt(tolerances[0]).sum())
    return found.replace(factors=factors, statuses=statuses, in_doubt=count)
