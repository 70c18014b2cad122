"""The bookkeeping of a loop: each item's best iterate, its status, and who is still running."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, Status, partition
from .metric import Metric
from .model import Iterate
from .outcome import RUNNING, Job, Outcome


@dataclass(eq=False)
class Best(Batched):
    iterate: Iterate
    residual: Tensor
    age: Tensor  # steps since the residual last fell

    @staticmethod
    def none(iterate: Iterate) -> Best:
        zero = torch.zeros_like(iterate.x[:, :1])
        return Best(iterate.map_tensors(torch.zeros_like), zero + torch.inf, zero)

    def offer(self, iterate: Iterate, residual: Tensor) -> Best:
        better = residual < self.residual
        return Best(
            iterate.where(better, self.iterate),
            torch.where(better, residual, self.residual),
            torch.where(residual < 0.99 * self.residual, 0, self.age + 1),
        )

    def status(self, step: int, tol: float, job: Job, patience: int) -> Tensor:
        """Per item. `tol` may be stricter than the job's, for as long as no limit is reached."""
        limit = RUNNING
        if step >= job.max_iter:
            limit, tol = Status.MAX_ITER, job.tol
        elif job.out_of_time():
            limit, tol = Status.TIME_LIMIT, job.tol
        status = torch.where(self.age >= patience, Status.INACCURATE, limit)
        status = torch.where(self.residual < torch.inf, status, Status.NUMERICAL_ERROR)
        return torch.where(self.residual <= tol, Status.SOLVED, status)

    def judge(self, status: Tensor, verdict: Tensor, proof: Iterate) -> tuple[Tensor, Best]:
        """Let certificates overrule the status, and replace the iterate, of unsolved items."""
        proved = (verdict != RUNNING) & (status != Status.SOLVED)
        return torch.where(proved, verdict, status), self.replace(
            iterate=proof.where(proved, self.iterate)
        )

    def outcome(self, status: Tensor, step: int, sigma: Tensor, metric: Metric) -> Outcome:
        return Outcome(
            self.iterate, status, self.residual, torch.full_like(status, step), sigma, metric
        )


class Roster:
    """Finished items leave the batch; this remembers where each belongs."""

    def __init__(self, like: Tensor) -> None:
        self.items = torch.arange(len(like), device=like.device)
        self.finished: list[tuple[Tensor, Outcome]] = []
        self.leaving = 0

    def any_finished(self, status: Tensor) -> bool:
        self.leaving = int((status != RUNNING).sum())
        return self.leaving > 0

    def retire(self, outcome: Outcome) -> Tensor | None:
        """Keep the finished items' outcome. Returns the positions of any others."""
        if self.leaving == len(self.items):
            self.finished.append((self.items, outcome))
            return None
        leave, stay = partition(outcome.status != RUNNING, self.leaving)
        self.finished.append((self.items[leave], outcome.select(leave)))
        self.items = self.items[stay]
        return stay

    def outcome(self) -> Outcome:
        return Outcome.merge(self.finished)


def print_row(step: int, knob: str, primal: Tensor, dual: Tensor, value: Tensor) -> None:
    """The worst of each column over the items that are still running."""
    if step == 0:
        print(f"{'step':>5} {'items':>6} {'primal':>9} {'dual':>9} {knob:>9}")
    columns = torch.cat([primal, dual, value], -1).amax(0).tolist()
    print(f"{step:5d} {len(primal):6d} " + " ".join(f"{number:9.2e}" for number in columns))
