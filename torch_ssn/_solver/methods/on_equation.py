"""What the stages that take Newton steps on F share: a point, its residual, and the step."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import norm
from ..equation import NewtonSystem, Point, Vector
from ..goal import Goal
from ..model import Iterate, Task
from ..scaling import metric_for, unless_astray
from .base import Method

_NEGLIGIBLE = 1e-5  # a side this much smaller than the data counts as zero


class OnEquation(Method):
    name = "newton"
    is_hard = False

    def __init__(self, task: Task, goal: Goal) -> None:
        super().__init__(task, goal)
        self.metric = metric_for(task.model, task.like, task.start)
        given = task.start and unless_astray(task.model, self.metric, task.start)
        self.start = given or task.origin()

    def _arrive(self, point: Point) -> None:
        """Take note of the relative residual in the metric, and of the point's size."""
        (x_root, z_root), data = self.metric.roots(), self.metric.data_size
        primal_size = torch.maximum(norm(point.X / x_root), norm(point.Z / z_root))
        dual_size = norm(point.w.y * z_root)
        if self.model.c is not None:
            dual_size = dual_size.maximum(data)
        # The floor must not follow the iterate, or one that diverges would seem to converge.
        eps = torch.finfo(data.dtype).eps
        floor = data * min(max(_NEGLIGIBLE, 50 * eps / self.goal.tol), 1.0)
        force = point.F.x if point.F_v is None else point.F.x - point.F_v
        dual = torch.hypot(norm(force * x_root), norm(point.F.z * z_root))
        dual += eps * primal_size / point.steps.sigma  # what rounding may hide in x − X
        primal = norm(point.F.y / z_root) / primal_size.maximum(floor)
        self.at, self.residual = point, primal.maximum(dual / dual_size.maximum(floor))
        self.noise = eps * dual_size / primal_size.maximum(floor)  # of the prox, over σ
        self.size = primal_size.maximum(dual_size).maximum(data)

    def estimate(self) -> Tensor:
        return self.residual

    def point(self) -> Iterate:
        return self.at.iterate

    def _solve(
        self, point: Point, theta: Tensor, tau_y: Tensor, F: Vector, error: Tensor
    ) -> Vector:
        system = NewtonSystem(self.model, self.metric, point, theta, tau_y, self.is_hard)
        step = system.step(F, point.F_v, error)
        self.solvers.add(system.solver.name)
        return step
