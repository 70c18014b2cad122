"""Newton's method on x = prox(x + t·pull) for a least-squares fit, by conjugate gradients.

It looks at the support afresh after every few of their steps, and restarts them only if that has
changed. It has no safeguard, and so needs a start on nearly the right support.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._linalg import SupportCG
from ..forms import SmoothFit
from ..goal import Goal
from ..model import Iterate, Task
from ..scaling import metric_for, relative_force
from .base import Method

_ROUND = 25  # steps between two looks at the support
_NUDGE = 1e-3  # of the step; the answer's prox should only settle zeros and bounds


class Support(Method):
    name = "support"

    def __init__(self, task: Task, goal: Goal) -> None:
        super().__init__(task, goal)
        model, self.solvers = task.model, {"cg"}
        self.metric = metric_for(model, task.like)
        self.cg = SupportCG(model.K, SmoothFit(model).curvature(), self.metric.x, task.like)
        self._move_to(task.origin().x)

    def step(self) -> int:
        self._move_to(self.x + self.cg.advance(self.D, self.miss, _ROUND))
        return _ROUND

    def _move_to(self, x: Tensor) -> None:
        model, step = self.model, self.metric.x
        self.x, self.pull = x, model.pull(-model.g.gradient(model.K.forward(x)), x)
        nearest, self.D = model.p.linearize(torch.addcmul(x, step, self.pull), step)
        self.miss = (nearest - x) / step

    def estimate(self) -> Tensor:
        return relative_force(self.metric, self.miss, self.pull)

    def point(self) -> Iterate:
        step = self.metric.x
        dropped = self.D.map(lambda d: (d == 0).to(d.dtype)).apply(self.miss)
        ahead = torch.addcmul(self.x, step, dropped.add(self.pull, alpha=_NUDGE))
        return self.model.fit_at(self.model.p.prox(ahead, _NUDGE * step))
