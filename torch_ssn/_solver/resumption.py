"""Giving each item the whole of `max_iter`, though the items of a batch step in lockstep.

The budget pays for every step of every stage, and an item takes part in only some of them. So one
slow item can spend the steps that another, waiting for a later stage, has not yet had.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

import torch

from .._core import Status
from .budget import Budget
from .goal import Goal
from .model import Task
from .outcome import Outcome


def resumed_within_max_iter(
    task: Task,
    found: Outcome,
    goal: Goal,
    budget: Budget,
    solve: Callable[[int, Task, Goal], Outcome],
) -> Outcome:
    """`found`, with `solve(attempt, task, goal)` run on the items that were cut short early.

    It leaves in the budget the steps that every solved item still has, for their refinement.
    """
    if Status.MAX_ITER not in found.statuses:
        return found
    factors = found.factors
    is_exact = found.is_exact
    for attempt in count():
        is_owed = (found.status == Status.MAX_ITER) & (found.iterations < budget.max_iter)
        items = is_owed[:, 0].nonzero()[:, 0]
        if not len(items):
            break
        old = found.select(items)
        budget.newton_steps_left = budget.max_iter - int(old.iterations.max())
        new = solve(attempt, task.select(items).replace(start=old.iterate), goal)
        has_verdict = (new.status == Status.SOLVED) | (new.status == Status.INFEASIBLE)
        has_verdict |= new.status == Status.UNBOUNDED
        best = new.where(has_verdict | (new.residual < old.residual), old)
        spent = old.iterations + new.iterations
        found = found.updated(items, best.replace(status=new.status, iterations=spent))
        factors = factors + [factor.within(items) for factor in new.factors]
        is_exact &= new.is_exact
        if not new.iterations.any():
            break
    solved_steps = torch.where(found.status == Status.SOLVED, found.iterations, 0)
    budget.newton_steps_left = budget.max_iter - int(solved_steps.max())
    statuses = frozenset(found.status[:, 0].tolist())
    return found.replace(statuses=statuses, factors=factors, is_exact=is_exact)
