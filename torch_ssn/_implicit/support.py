"""Solves with ∂R/∂w for a matrix-free least-squares fit, as one system on the support of x."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import Batched, norm, partition
from .._linalg import SupportCG
from .._solver import Metric, Model, SmoothFit, Steps
from .sensitivity import unpack

_ROUND = 25  # steps between two residuals in full precision


def solve_on_support(
    model: Model,
    metric: Metric,
    pinned: Tensor,
    accuracy: Tensor,
    rhs: Tensor,
    transposed: bool,
    patience: int,
) -> tuple[Tensor, Tensor]:
    """(∂R/∂w)⁻¹rhs, or the same with the transpose, and the items where that failed.

    `pinned` is the argument of p's prox. An item fails when `patience` steps do not halve its
    residual, as where x is not unique.
    """
    r, K = unpack(model, rhs), model.K
    steps, curvature = Steps.of(metric, rhs.new_ones(1, 1)), SmoothFit(model).curvature()
    system = _System(model, steps.x, pinned.expand_as(r.x))
    stiffness = 1 + steps.z * curvature  # the inverse of g's Jacobian
    if transposed:
        force = curvature * r.y - r.z
        dx, failed = system.solve(system.D.apply(r.x - K.adjoint(force)), accuracy, patience)
        image = K.forward(dx)
        dy = torch.addcmul(force, curvature, image)
        parts = [torch.addcmul(dx, steps.x, r.x - K.adjoint(dy)), dy, stiffness * (r.y + image)]
    else:
        force = torch.addcmul(stiffness * r.z, curvature, r.y)
        dx, failed = system.solve(r.x + system.D.apply(K.adjoint(force)), accuracy, patience)
        image = K.forward(dx)
        parts = [dx, force - curvature * image, image - r.y]
    return torch.cat(parts, -1), failed.nonzero()[:, 0]


class _System(Batched):
    """(I − D)d/t + D KᵀCK d = r, where D is the Jacobian of p's prox at `argument`."""

    def __init__(self, model: Model, step: Tensor, argument: Tensor) -> None:
        self.K, self.curvature, self.step = model.K, SmoothFit(model).curvature(), step
        self.D = model.p.linearize(argument, step)[1]
        self.cg = SupportCG(self.K, self.curvature, step, torch.zeros_like(argument[:, :1]))

    def solve(self, r: Tensor, goal: Tensor, patience: int) -> tuple[Tensor, Tensor]:
        """d to a relative residual of `goal`. Items leave as they finish."""
        solution, items = torch.zeros_like(r), torch.arange(len(r), device=r.device)
        failed, size = torch.zeros_like(items, dtype=torch.bool), self._size(r)
        run = _Run(r, size * goal.clamp_min(100 * torch.finfo(r.dtype).eps))
        system = self
        while True:
            is_open = ~(size <= run.target)
            falls = size < run.record / 2
            run.record = torch.where(falls, size, run.record)
            run.idle = torch.where(falls, 0, run.idle + _ROUND)
            stays = is_open & size.isfinite() & (run.idle <= patience)
            if (count := int(stays.sum())) < len(items):
                solution[items], failed[items] = run.d, is_open[:, 0]
                if count == 0:
                    return solution, failed
                stay = partition(stays, count)[0]
                system, run, items = system.select(stay), run.select(stay), items[stay]
            run.d = run.d + system.cg.advance(system.D, run.residual, _ROUND)
            run.residual = run.rhs - system._times(run.d)
            size = system._size(run.residual)

    def _times(self, d: Tensor) -> Tensor:
        force = self.K.adjoint(self.curvature * self.K.forward(d))
        return self.D.map(lambda e: 1 - e).apply(d) / self.step + self.D.apply(force)

    def _size(self, r: Tensor) -> Tensor:
        return norm(r * self.step.sqrt())


class _Run(Batched):
    """Each item's progress."""

    def __init__(self, rhs: Tensor, target: Tensor) -> None:
        self.rhs = self.residual = rhs
        self.d, self.target = torch.zeros_like(rhs), target
        self.record, self.idle = torch.full_like(target, math.inf), torch.zeros_like(target)
