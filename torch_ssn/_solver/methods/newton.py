"""Semismooth Newton steps on the exact F, guarded by the proximal augmented Lagrangian method.

Each item is in one of three modes, which differ only in the θ of one shared Newton system:

- full: primal-dual steps, θ near 1, for as long as the residual falls;
- inner: line-searched steps on the augmented Lagrangian, θ = 0;
- update: the centre moves to (X, y, Z) and σ grows to σ′. θ = 1 − σ/σ′ then gives the new
  subproblem's Newton step on the old active set, which is a far better guess than the new one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import norm
from ..equation import Point, Steps, Vector, evaluate, evaluate_at, residual_norm
from ..goal import Goal
from ..model import Iterate, Model, Task
from ..scaling import Metric
from .line_search import search
from .on_equation import OnEquation

_KAPPA = 1e-3  # τ over the relative residual in full steps; 1 on a second attempt
_PATIENCE = 3  # full steps without progress
_PROGRESS, _BLOW_UP = 0.7, 100.0  # of the residual, against the record
_SAFE = 0.1  # the gain in the residual that moves the fallback
_SIGMA0 = 4.0  # the first σ of the ALM, over that of the full steps
_PROXIMAL = 1e-2  # σ times the weight of the proximal term in y
_INNER = 0.15  # the inner gradient that ends a subproblem, beside the centre's move
_MAX_INNER = 40
_DIVERGED = 1e6  # the size of a point beside the data's, if it has no correct digit
_SHORT = 0.1  # a shorter step raises the damping of the next ones


class Newton(OnEquation):
    """Without `full`, it takes no primal-dual steps; without `guarded`, no others.

    With `is_wary`, it gives up an item that seems to diverge.
    """

    def __init__(
        self, task: Task, goal: Goal, full: bool = True, guarded: bool = True, is_wary: bool = False
    ) -> None:
        super().__init__(task, goal)
        self.is_wary = is_wary
        model, one, start = task.model, task.like + 1, self.start
        self.may_be_full, self.guarded, self.full = full, guarded, (one > 0) & full
        self.count = task.like  # steps since the last progress, or since the last update
        self.kappa = one * _KAPPA
        self.record = self.retry_below = one * torch.inf  # the least residual of these full steps
        self.fallback, self.fallback_residual = start, one * torch.nan
        self.full_sigma = _balance(model, self.metric, start) if task.start and full else one
        self.sigma, self.centre, self.damping = self.full_sigma * _SIGMA0, start.y, task.like
        self._arrive(evaluate_at(model, self.metric, start, self.full_sigma))

    def step(self) -> int:
        model, metric, point, residual = self.model, self.metric, self.at, self.residual
        if not self.guarded:
            tau, error = self._tau(residual), 1e-3 * residual_norm(metric, point.F, point.F_v)
            step = self._solve(point, 1 / (1 + tau), tau / self.full_sigma, point.F, error)
            self._arrive(evaluate(model, point.w.moved(self.like + 1, step), point.steps))
            return 1

        proximal = _PROXIMAL / self.sigma * metric.z * (point.w.y - self.centre)
        failed, gives_up = self._guard(residual)
        update = self._ends_subproblem(proximal)
        resume = update & (self.count <= 2) & (residual < self.retry_below) & self.may_be_full
        update = (update & ~resume) | gives_up | (~self.full & (self.count == 0))
        self.full = (self.full & ~gives_up) | resume
        self.record = torch.where(resume, residual, self.record)
        self.count = torch.where(update | resume | failed, 0.0, self.count) + 1
        # A wild step can have a fair relative residual, so only a large gain moves the fallback.
        safe = resume | (self.full & (residual < _SAFE * self.fallback_residual))
        self.fallback_residual = torch.where(
            safe | self.fallback_residual.isnan(), residual, self.fallback_residual
        )
        events = torch.cat([safe, failed | resume, ~(self.full | update)], -1)
        any_safe, any_restart, any_inner = events.any(0).tolist()  # one host sync for all three
        if any_safe:
            self.fallback = point.iterate.where(safe, self.fallback)
        if any_restart:
            steps = Steps.of(metric, torch.where(resume, self.full_sigma, point.steps.sigma))
            point = _restart(model, point, steps, resume, self.fallback, failed)
            residual = torch.where(failed, self.fallback_residual, residual)
        self._arrive(self._advance(point, residual, update, proximal, any_inner))
        if self.is_wary:  # a full step may be wild, but is then taken back
            diverges = ~self.full & (self.size > _DIVERGED * self.metric.data_size)
            self.residual = self.residual.masked_fill(diverges & (self.residual > 1), torch.nan)
        return 1

    def _tau(self, residual: Tensor) -> Tensor:
        return (self.kappa * residual).clamp(torch.finfo(residual.dtype).eps ** 0.5, 1.0)

    def _guard(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The items whose full steps have failed, and those among them that give up."""
        progress = self.full & (residual < _PROGRESS * self.record)
        self.record = torch.where(progress, residual, self.record)
        self.count = self.count.masked_fill(progress, 0.0)
        failed = self.full & ((self.count >= _PATIENCE) | ~(residual <= _BLOW_UP * self.record))
        gives_up = failed & (self.kappa > _KAPPA)
        self.kappa = self.kappa.masked_fill(failed, 1.0)
        self.retry_below = torch.where(gives_up, self.record / 10, self.retry_below)
        return failed, gives_up

    def _ends_subproblem(self, proximal: Tensor) -> Tensor:
        """Also raises σ for these items, the more the easier their subproblem was."""
        metric, point = self.metric, self.at
        eps, (x_root, z_root) = torch.finfo(proximal.dtype).eps, metric.roots()
        inner = norm((point.F.y + proximal) / z_root)
        if point.F_v is not None:
            inner = torch.hypot(inner, norm(point.F_v * x_root))
        move = residual_norm(metric, point.F.replace(y=proximal), None)
        enough = (_INNER * self.sigma.sqrt() * move).maximum(
            10 * eps * self.sigma.clamp_max(eps**-0.5) * self.size
        )
        ends = ~self.full & (self.count > 0) & ((inner <= enough) | (self.count >= _MAX_INNER))
        growth = torch.where(self.count <= 3, 8.0, torch.where(self.count <= 8, 3.0, 1.5))
        # σ may grow for as long as the rounding that it brings stays below the residual.
        largest = (0.03 * self.residual / self.noise).nan_to_num_(0.0).clamp_(eps**-0.5, eps**-1.5)
        # Along a flat valley the residual stands still, and the steps lengthen to cross it.
        self.gains = ends & (self.sigma < largest)
        self.sigma = torch.where(
            self.gains, (self.sigma * growth.to(self.sigma)).minimum(largest), self.sigma
        )
        return ends

    def _advance(
        self,
        point: Point,
        residual: Tensor,
        update: Tensor,
        proximal: Tensor,
        any_inner: bool,
    ) -> Point:
        model, metric = self.model, self.metric
        inner, weight = ~(self.full | update), _PROXIMAL / self.sigma
        sigma = torch.where(update, self.sigma, point.steps.sigma)
        tau = self._tau(residual)
        theta = (1 - point.steps.sigma / sigma).clamp_min(1e-3) * update
        theta = torch.where(self.full, 1 / (1 + tau), theta)
        tau_y = torch.where(self.full, tau / sigma, weight + self.damping)
        self.centre, proximal = torch.where(update, point.w.y, self.centre), proximal * inner

        whole = torch.where(update, 1 / theta, ~inner)  # an update removes all of F in x and z
        F = point.F.replace(y=point.F.y + proximal, x=point.F.x * whole, z=point.F.z * whole)
        error = 0.05 * residual_norm(metric, F, point.F_v)
        step = self._solve(point, theta, tau_y, F, error)
        step.x = torch.where(update, point.X - point.w.x, step.x)
        step.z = torch.where(update, point.Z - point.w.z, step.z)
        point = point.replace(steps=Steps.of(metric, sigma))
        searching = inner if any_inner else None
        point, length = search(model, point, step, searching, proximal, weight * metric.z)

        relaxed = torch.where(length > 0.7, self.damping / 5, self.damping)
        raised = (tau_y * _SHORT / length).minimum(self.sigma)
        self.damping = torch.where(length < _SHORT, raised, relaxed)
        return point


def _restart(
    model: Model, point: Point, steps: Steps, resume: Tensor, fallback: Iterate, failed: Tensor
) -> Point:
    """The `failed` items at their fallback, and those that `resume` at the same X as before."""
    w = point.restated(steps).where(resume, point.w)
    return evaluate(model, Vector.at(model, fallback).where(failed, w), steps)


def _balance(model: Model, metric: Metric, at: Iterate) -> Tensor:
    """For a fit, the σ at which a step along the penalty's pull is about as long as x."""
    if model.g.curvature() is None or model.p.indicator:
        return torch.ones_like(at.x[:, :1])
    root = metric.roots()[0]
    ratio = norm(at.x / root) / norm(model.pull(at.y, at.x) * root * (at.x != 0))
    return (ratio / 2).nan_to_num_(1.0).clamp_(1.0, torch.finfo(ratio.dtype).eps ** -0.25)
