"""Adaptive sieving: solve on a few columns, and bring in those that violate optimality."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import Status
from ...atoms._internal import anchor
from ..job import Job
from ..model import Iterate, Model, Task
from ..working_sets import prices, rough_prices
from .base import Stage

_CLOSE = 0.1  # after a smaller relative violation, the next working set is probably the last
_TOO_ROUGH = 0.3  # a rough answer with a larger residual would mislead
# A round with no new least violation shows that the rough answers are too noisy.
_SHARPENING, _SETBACKS = 0.4, 5  # each makes them finer, and after so many they end
_FREE_ROUNDS = 30  # after these the working set only grows, which makes the sieve end


class Sieve(Stage):
    """The batch shares one working set, so that a shared operator stays shared.

    A round adds `intake` columns for each item, or as many as there are if many are missing.
    """

    name = "sieve"

    def __init__(self, task: Task, job: Job, intake: int) -> None:
        super().__init__(task, job)
        self.intake, self.rounds, self.is_warm = intake, 0, task.start is not None
        self.current = task.start or _first_guess(task.model, task.like)
        self.chosen = self.current.x.any(0)
        self.proof: Iterate | None = None
        self.may_be_rough, self.only_grows = job.method == "auto", False
        self._price(is_rough=True)
        self.least, self.widest, self.setbacks = math.inf, 0, 0

    def _price(self, is_rough: bool) -> Tensor:
        """Score the columns as candidates. Returns which items have a violated one outside."""
        pull, strongest, excess = (rough_prices if is_rough else prices)(self.model, self.current)
        noise = 100 * torch.finfo(pull.dtype).eps * strongest
        violated = (excess > noise.add(pull, alpha=self.job.tol / 2)) & ~self.chosen
        violation, counts = (excess * violated).amax(-1, keepdim=True) / strongest, violated.sum(-1)
        self.violation, most = torch.stack([violation.max(), counts.max()]).tolist()
        self.wanted = min(self.intake, max(self.intake // 4, 2 * int(most)))
        self.score = torch.where(violated, excess + strongest, pull)
        return violation > 0

    def step(self) -> int:
        # Keep the support, and add the columns that are pulled hardest.
        model, current, is_far = self.model, self.current, self.violation > _CLOSE
        self.only_grows |= self.rounds >= _FREE_ROUNDS
        kept = current.x.any(0) | self.chosen if self.only_grows else current.x.any(0)
        wanted = max(self.wanted, int(kept.sum()) // len(self.like) if is_far else 0)
        best = self.score.masked_fill(kept, -1).topk(min(wanted, len(kept)), sorted=False).indices
        self.chosen = model.p.widen(kept.index_fill(0, best.flatten(), True))
        index = self.chosen.nonzero().squeeze(-1)
        part = model.restricted(index) if 2 * len(index) <= len(kept) else None
        if part is None:
            part, self.chosen = model, torch.ones_like(kept)
            index = self.chosen.nonzero().squeeze(-1)

        # While many columns are missing, a rough answer serves to find them.
        is_rough = (
            self.may_be_rough
            and part is not model
            and not self.only_grows
            and (is_far or not self.is_warm)
        )
        roughness = 0.2 * max(self.violation, _CLOSE) * _SHARPENING**self.setbacks
        outcome = self.solve_within(
            Task(self.like, part, current.replace(x=current.x[:, index]) if self.is_warm else None),
            tol=roughness if is_rough else self.job.tol,
            rough=is_rough,
            trusted=self.rounds > 0 or self.job.trusted,
        )
        x = torch.zeros_like(current.x).index_copy_(-1, index, outcome.iterate.x)
        self.current, self.is_warm, self.rounds = (
            outcome.iterate.replace(x=x),
            True,
            self.rounds + 1,
        )
        self.may_be_rough &= not is_rough or bool((outcome.residual <= _TOO_ROUGH).all())

        # An infeasible working set's certificate shows the columns that it lacks.
        unfinished, is_lacking = (
            self._price(is_rough),
            Status.INFEASIBLE in outcome.statuses and part is not model,
        )
        has_proof = outcome.statuses & {Status.INFEASIBLE, Status.UNBOUNDED}
        self.proof = self.current if has_proof else None
        self.setbacks += self.violation >= self.least and len(index) <= 1.2 * self.widest
        self.least, self.widest = min(self.least, self.violation), max(self.widest, len(index))
        self.may_be_rough &= self.setbacks < _SETBACKS
        self.violation = 1.0 if is_lacking else self.violation
        self.only_grows |= is_lacking or (not is_rough and self.violation <= _CLOSE)
        self.finished = not (
            is_rough or is_lacking or (unfinished & (outcome.status < Status.INFEASIBLE)).any()
        )
        return 1

    def point(self) -> Iterate:
        return self.current

    def ray(self) -> Iterate | None:
        return self.proof


def _first_guess(model: Model, like: Tensor) -> Iterate:
    """x = 0, with a multiplier that points from Kx = 0 to where g wants it."""
    zeros = model.zeros(like)
    smooth = model.g.curvature() is not None
    return zeros.replace(y=-model.g.gradient(zeros.z) if smooth else anchor(model.g, zeros.z))
