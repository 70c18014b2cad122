"""FISTA with restarts, for a smooth g.

As the main method it lengthens its steps while the curvature along them allows, since a sparse x
meets far less of it than the whole of K has.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import dot, geometric_mean, largest_eigenvalue, norm
from ...atoms._internal import approximate
from ..forms import SmoothFit
from ..goal import Goal
from ..model import Iterate, Task
from ..scaling import metric_for, relative_force, unless_astray
from .base import Method

_ROUND = 10  # steps between two restarts or changes of length
_POWER_STEPS = 6
_RELAXATION = 0.95  # of the assumed curvature in a round; a faster one overshoots before it is seen
_FORGETTING = 0.995  # likewise of the largest that was met, which may belong to an earlier support
_LEAST = 0.01  # of the whole curvature


class FISTA(Method):
    """As a start, it ends at a relative residual of `near`, in the geometric mean over the batch.

    Without `near` it is monitored. Unless `is_precise` it runs in float32, which gives five digits.
    """

    name = "gradient"

    def __init__(
        self, task: Task, goal: Goal, near: float | None = None, is_precise: bool = False
    ) -> None:
        super().__init__(task, goal)
        metric, model, self.near = metric_for(task.model, task.like), task.model, near
        self.start, self.has_moved = unless_astray(model, metric, task.origin()), False
        if not is_precise:
            model = model.replace(p=approximate(model.p)).converted(torch.float32)
            metric = metric.converted(torch.float32)
        self.working, self.metric = model, metric
        self.x = self.ahead = self.start.x.to(metric.x.dtype)
        self.curvature, root = SmoothFit(model).curvature(), metric.roots()[0]

        def hessian(v: Tensor) -> Tensor:
            image = model.K.adjoint(self.curvature * model.K.forward(root * v))
            return root * (image if model.Q is None else image + model.Q.forward(root * v))

        distinct = self.x[: max(len(root), len(self.curvature), model.K.batch_size())]
        self.bound = largest_eigenvalue(hessian, distinct, _POWER_STEPS)
        self.age = torch.zeros_like(self.x[:, :1])
        if near is None:
            self.least = self.met = _LEAST * self.bound
            self.record = self.age + math.inf

    def step(self) -> int:
        for _ in range(rounds := 1 if self.near else 2):  # a look costs as much as several steps
            self._round()
        root = self.metric.roots()[0]
        size = norm(self.miss * root)
        if self.near is None:
            # Under a small penalty the pull falls too at first, so the estimate hides the progress.
            self.gains = size < self.record / 2
            self.record = torch.where(self.gains, size, self.record)
        else:
            miss = (size / norm(self.pull * root)).nan_to_num_(0.0)
            self.finished = bool(geometric_mean(miss.clamp_(self.near / 3, 1)) <= self.near)
        return rounds * _ROUND

    def _round(self) -> None:
        model, x, ahead, length = self.working, self.x, self.ahead, self.metric.x / self.bound
        ages = self.age + torch.arange(1, _ROUND + 1, device=x.device).view(-1, 1, 1)
        for momentum in (2 * ages + 1) / (ages + 2):
            pull = model.pull(-model.g.gradient(model.K.forward(ahead)), ahead)
            previous, x = x, model.p.prox(torch.addcmul(ahead, length, pull), length)
            behind, ahead = ahead, torch.lerp(previous, x, momentum)
        move = x - behind
        self.x, self.ahead, self.pull, self.miss = x, ahead, pull, move / length
        self.age, self.has_moved = ages[-1] * (dot(self.miss, x - previous) > 0), True
        if self.near is None:
            self._adapt(move)

    def _adapt(self, move: Tensor) -> None:
        """Steps that are too long excite the direction of the largest curvature, and so show it."""
        image = self.working.K.forward(move)
        met = dot(image, self.curvature * image) / dot(move, move / self.metric.x)
        self.met = (_FORGETTING * self.met).fmax(1.1 * met)
        self.bound = (_RELAXATION * self.bound).maximum(self.met).maximum(self.least)

    def estimate(self) -> Tensor:
        if self.has_moved:
            return relative_force(self.metric, self.miss, self.pull).to(self.like.dtype)
        model, x, step = self.model, self.start.x, self.metric.x.to(self.like.dtype)
        pull = model.pull(self.point().y, x)
        miss = (model.p.prox(torch.addcmul(x, step, pull), step) - x) / step
        return relative_force(self.metric, miss, pull)

    def point(self) -> Iterate:
        is_sound = norm(self.x).isfinite() & self.has_moved
        return self.model.fit_at(torch.where(is_sound, self.x, self.start.x))
