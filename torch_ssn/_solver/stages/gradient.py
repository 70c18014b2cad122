"""FISTA with restarts, for a smooth g. A start needs few digits, so it runs in float32."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from ..._core import dot, geometric_mean, largest_eigenvalue, norm
from ...atoms._internal import approximate
from ..job import Job
from ..model import Iterate, Task
from ..scaling import metric_for, unless_astray
from .base import Stage

_ROUND = 10  # steps between two looks at the progress
_POWER_STEPS = 6


class Gradient(Stage):
    """It ends at a relative residual of `near`, in the geometric mean over the batch."""

    name = "gradient"

    def __init__(self, task: Task, job: Job, near: float) -> None:
        super().__init__(task, job)
        metric, model, self.near = metric_for(task.model, task.like), task.model, near
        self.start = unless_astray(model, metric, task.origin())
        self.single = model = model.replace(p=approximate(model.p)).converted(torch.float32)
        self.x = self.ahead = self.start.x.float()
        K, curvature, self.root = (
            model.K,
            cast(Tensor, model.g.curvature()),
            metric.roots()[0].float(),
        )

        def hessian(v: Tensor) -> Tensor:
            image = K.adjoint(curvature * K.forward(self.root * v))
            return self.root * (
                image if model.Q is None else image + model.Q.forward(self.root * v)
            )

        distinct = self.x[: max(len(self.root), len(curvature), K.batch_size())]
        self.length = self.root.square() / largest_eigenvalue(hessian, distinct, _POWER_STEPS)
        self.age = torch.zeros_like(self.x[:, :1])

    def step(self) -> int:
        model, x, ahead, length = self.single, self.x, self.ahead, self.length
        ages = self.age + torch.arange(1, _ROUND + 1, device=x.device).view(-1, 1, 1)
        for reach in (2 * ages + 1) / (ages + 2):
            pull = model.pull(-model.g.gradient(model.K.forward(ahead)), ahead)
            previous, x = x, model.p.prox(torch.addcmul(ahead, length, pull), length)
            behind, ahead = ahead, torch.lerp(previous, x, reach)
        correction = (x - behind) / length
        self.x, self.ahead, self.age = x, ahead, ages[-1] * (dot(correction, x - previous) > 0)
        miss = (norm(correction * self.root) / norm(pull * self.root)).nan_to_num_(0.0)
        self.finished = bool(geometric_mean(miss.clamp_(self.near / 3, 1)) <= self.near)
        return _ROUND

    def point(self) -> Iterate:
        x = torch.where(norm(self.x).isfinite(), self.x, self.start.x)
        z = self.model.K.forward(x)
        return Iterate(x, -self.model.g.gradient(z), z)
