"""An ℓ1 ball as x = x⁺ − x⁻ with one more row, under which each column has a step of its own."""

from __future__ import annotations

import math
from typing import cast

import torch
from torch import Tensor

from ..._core import norm
from ...atoms import Box, L1Ball
from ...atoms._internal import BlockSum, anchor, parts_of
from ...operators._internal import BoundDense, Grid, RowScaled
from ..job import Job
from ..model import Iterate, Task
from .base import Stage

_CANCELLATION = 100.0  # the most that one column's term is expected to exceed the data


class Lift(Stage):
    name = "lift"

    def __init__(self, task: Task, job: Job) -> None:
        super().__init__(task, job)
        self.found = task.origin()

    def step(self) -> int:
        model, (m, n), radius = self.model, self.model.K.size, cast(L1Ball, self.model.p).radius
        one = radius.new_ones(1, 1)
        negated = RowScaled(model.K, -one.expand(1, m)).replace(shape=(n,), out_shape=(m,))
        total = BoundDense(one.expand(1, 1, n))
        lifted = model.replace(
            p=Box().replace(shape=(2 * n,), lower=0 * one, upper=self._reach().repeat(1, 2)),
            g=BlockSum(
                (
                    *parts_of(model.g)[0],
                    Box().replace(shape=(1,), lower=-math.inf * one, upper=radius),
                )
            ),
            K=Grid.of(
                {(0, 0): model.K, (0, 1): negated, (1, 0): total, (1, 1): total}, (m, 1), (n, n)
            ),
            c=None if model.c is None else torch.cat([model.c, -model.c], -1),
        )
        found = self.solve_within(
            Task(self.like, lifted), tol=max(self.job.tol / 100, 1e3 * torch.finfo(one.dtype).eps)
        ).iterate
        x = found.x[:, :n] - found.x[:, n:]
        x = x * (radius / x.abs().sum(-1, keepdim=True)).nan_to_num_(1.0).clamp_max_(1)
        self.found, self.finished = Iterate(x, found.y[:, :m], found.z[:, :m]), True
        return 1

    def _reach(self) -> Tensor:
        """A generous guess at the largest |x|. Without it, both parts of a large column's entry
        could grow until their difference is lost to rounding."""
        model, like = self.model, self.like
        data = norm(anchor(model.g, torch.zeros_like(self.found.z))).maximum(norm(self.found.z))
        lengths = model.K.squared(like).adjoint(torch.ones_like(self.found.z)).sqrt()
        reach = _CANCELLATION * data / lengths
        return torch.where(reach > 0, reach, math.inf)

    def point(self) -> Iterate:
        return self.found
