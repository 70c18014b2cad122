"""The rest of the plan on a few items at a time, for stages whose memory a batch would exceed."""

from __future__ import annotations

import torch

from ..job import Job
from ..model import Iterate, Task
from .base import Stage


class Chunked(Stage):
    name = "chunked"

    def __init__(self, task: Task, job: Job, size: int) -> None:
        super().__init__(task, job)
        self.task, self.size = task.replace(start=task.origin()), size
        self.found = task.origin()

    def step(self) -> int:
        ledger = self.job.ledger
        everyone = torch.arange(len(self.like), device=self.like.device)
        budget = least = ledger.steps_left
        parts = []
        for items in everyone.split(self.size):
            ledger.steps_left = budget
            parts.append(self.job.solve(self.task.select(items)))
            least = min(least, ledger.steps_left)
        ledger.steps_left, self.finished = least, True
        self.found = Iterate(*map(torch.cat, zip(*(part.iterate.tensors() for part in parts))))
        self.iterations = torch.cat([part.iterations for part in parts])
        return 1

    def point(self) -> Iterate:
        return self.found
