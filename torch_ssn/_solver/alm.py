"""The proximal augmented Lagrangian method, with primal-dual steps in front of it.

Each item is in one of three modes, which differ only in the θ of one shared Newton system:

- bold: primal-dual steps, θ near 1, for as long as the residual falls;
- inner: line-searched steps on the augmented Lagrangian, θ = 0;
- update: the centre moves to (X, y, Z) and σ grows to σ′. θ = 1 − σ/σ′ then gives the new
  subproblem's Newton step on the old active set, which is a far better guess than the new one.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, norm
from .equation import NewtonSystem, Point, Steps, Vector, evaluate, residual_norm
from .line_search import search
from .metric import Metric
from .model import Iterate, Model
from .optimality import Errors

_KAPPA = 1e-3  # τ over the relative residual in bold steps; 1 on a second attempt
_PATIENCE = 3  # bold steps without progress
_PROGRESS, _BLOW_UP = 0.7, 100.0  # of the residual, against the record
_SAFE = 0.1
_SIGMA0 = 4.0  # the first σ of the ALM, over that of the bold steps
_PROXIMAL = 1e-2  # σ times the weight of the proximal term in y
_INNER = 0.15  # the inner gradient that ends a subproblem, beside the centre's move
_MAX_INNER = 40
_SHORT = 0.1  # a shorter step raises the damping of the next ones


class GuardedNewton(Batched):
    def __init__(
        self,
        start: Iterate,
        sigma: Tensor,
        may_be_bold: bool,
        resumed: Tensor | None = None,
        has_failed: bool = False,
    ) -> None:
        """`sigma` serves the bold steps. With `resumed`, the ALM goes on at once with that σ.

        `has_failed` says that a first attempt at bold steps has been made.
        """
        one = torch.ones_like(start.x[:, :1])
        self.may_be_bold = may_be_bold
        self.bold = (one > 0) & (may_be_bold and resumed is None)
        self.count = one - 1  # steps since the last progress, or since the last update
        self.kappa = one if has_failed else one * _KAPPA
        self.record = one * torch.inf  # the least residual of this run of bold steps
        self.refuge, self.refuge_residual = start, one * torch.nan
        self.retry_below = one * torch.inf
        self.bold_sigma, self.sigma = sigma, sigma * _SIGMA0 if resumed is None else resumed
        self.centre, self.damping = start.y, one - 1

    def advance(self, model: Model, metric: Metric, point: Point, errors: Errors) -> Point:
        worst = errors.worst
        drag = _PROXIMAL / self.sigma * metric.z * (point.w.y - self.centre)
        failed, retreat = self._guard(worst)
        update = self._ends_subproblem(metric, point, errors, drag)
        attack = update & (self.count <= 2) & (worst < self.retry_below) & self.may_be_bold
        update = (update & ~attack) | retreat | (~self.bold & (self.count == 0))
        self.bold = (self.bold & ~retreat) | attack
        self.record = torch.where(attack, worst, self.record)
        self.count = torch.where(update | attack | failed, 0.0, self.count) + 1
        # A wild step can have a fair relative residual, so only a large gain moves the refuge.
        safe = attack | (self.bold & (worst < _SAFE * self.refuge_residual))
        self.refuge_residual = torch.where(
            safe | self.refuge_residual.isnan(), worst, self.refuge_residual
        )
        events = torch.cat([safe, failed | attack, ~(self.bold | update)], -1)
        any_safe, any_restart, any_inner = events.any(0).tolist()  # one host sync for all three
        if any_safe:
            self.refuge = point.iterate.where(safe, self.refuge)
        if any_restart:
            sigma = torch.where(attack, self.bold_sigma, point.steps.sigma)
            point = _restart(model, point, Steps.of(metric, sigma), attack, self.refuge, failed)
            worst = torch.where(failed, self.refuge_residual, worst)
        return self._step(model, metric, point, worst, update, drag, any_inner)

    def _guard(self, worst: Tensor) -> tuple[Tensor, Tensor]:
        """The bold items that go back to their refuge, and those among them that give up."""
        progress = self.bold & (worst < _PROGRESS * self.record)
        self.record = torch.where(progress, worst, self.record)
        self.count = self.count.masked_fill(progress, 0.0)
        failed = self.bold & ((self.count >= _PATIENCE) | ~(worst <= _BLOW_UP * self.record))
        retreat = failed & (self.kappa > _KAPPA)
        self.kappa = self.kappa.masked_fill(failed, 1.0)
        self.retry_below = torch.where(retreat, self.record / 10, self.retry_below)
        return failed, retreat

    def _ends_subproblem(
        self, metric: Metric, point: Point, errors: Errors, drag: Tensor
    ) -> Tensor:
        """Also raises σ for these items, the more the easier their subproblem was."""
        eps, (x_root, z_root) = torch.finfo(drag.dtype).eps, metric.roots()
        inner = norm((point.F.y + drag) / z_root)
        if point.F_v is not None:
            inner = torch.hypot(inner, norm(point.F_v * x_root))
        move = residual_norm(metric, point.F.replace(y=drag), None)
        enough = (_INNER * self.sigma.sqrt() * move).maximum(10 * eps * self.sigma * errors.size)
        ends = ~self.bold & (self.count > 0) & ((inner <= enough) | (self.count >= _MAX_INNER))
        growth = torch.where(self.count <= 3, 8.0, torch.where(self.count <= 8, 3.0, 1.5))
        self.sigma = torch.where(ends, (self.sigma * growth).clamp_max(eps**-0.5), self.sigma)
        return ends

    def _step(
        self,
        model: Model,
        metric: Metric,
        point: Point,
        worst: Tensor,
        update: Tensor,
        drag: Tensor,
        any_inner: bool,
    ) -> Point:
        inner, weight = ~(self.bold | update), _PROXIMAL / self.sigma
        sigma = torch.where(update, self.sigma, point.steps.sigma)
        tau = (self.kappa * worst).clamp(torch.finfo(worst.dtype).eps ** 0.5, 1.0)
        theta = (1 - point.steps.sigma / sigma).clamp_min(1e-3) * update
        theta = torch.where(self.bold, 1 / (1 + tau), theta)
        tau_y = torch.where(self.bold, tau / sigma, weight + self.damping)
        self.centre, drag = torch.where(update, point.w.y, self.centre), drag * inner

        whole = torch.where(update, 1 / theta, ~inner)  # an update removes all of F in x and z
        F = point.F.replace(y=point.F.y + drag, x=point.F.x * whole, z=point.F.z * whole)
        error = 0.05 * residual_norm(metric, F, point.F_v)
        step = NewtonSystem(model, metric, point, theta, tau_y).step(F, point.F_v, error)
        step.x = torch.where(update, point.X - point.w.x, step.x)
        step.z = torch.where(update, point.Z - point.w.z, step.z)
        point = point.replace(steps=Steps.of(metric, sigma))
        searching = inner if any_inner else None
        point, length = search(model, point, step, searching, drag, weight * metric.z)

        relaxed = torch.where(length > 0.7, self.damping / 5, self.damping)
        raised = (tau_y * _SHORT / length).minimum(self.sigma)
        self.damping = torch.where(length < _SHORT, raised, relaxed)
        return point


def _restart(
    model: Model, point: Point, steps: Steps, attack: Tensor, refuge: Iterate, failed: Tensor
) -> Point:
    """The `failed` items at their refuge, and those that `attack` at the same X as before."""
    x, z = torch.addcmul(point.X, steps.x, point.F.x), torch.addcmul(point.Z, steps.z, point.F.z)
    w = point.w.replace(x=x, z=z).where(attack, point.w)
    return evaluate(model, Vector.at(model, refuge).where(failed, w), steps)
