"""The rest of the plan on a few items at a time, for stages whose memory a batch would exceed."""

from __future__ import annotations

import torch

from ..model import Iterate, Task
from .base import InnerSolver, Proposal


def chunked(task: Task, solve: InnerSolver, size: int) -> Proposal:
    """Each chunk of `size` items gets all the Newton steps that are left."""
    task = task.replace(start=task.origin())
    if not solve.next_round():
        return Proposal(task.origin())
    budget = solve.budget
    allowance = budget.newton_steps_left
    least_left = allowance
    parts = []
    for items in torch.arange(len(task.like), device=task.like.device).split(size):
        budget.newton_steps_left = allowance
        parts.append(solve.uncounted(task.select(items)))
        least_left = min(least_left, budget.newton_steps_left)
    budget.newton_steps_left = least_left
    solve.count(torch.cat([part.iterations for part in parts]))
    return Proposal(Iterate(*map(torch.cat, zip(*(part.iterate.tensors() for part in parts)))))
