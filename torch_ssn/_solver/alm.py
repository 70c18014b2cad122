"""The proximal augmented Lagrangian method, with primal-dual steps in front of it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._batched import Batched
from .._indexing import norm
from .._model import Iterate, Model
from .equation import NewtonSystem, Point, Steps, Vector, evaluate, residual_norm
from .line_search import search
from .metric import Metric
from .optimality import Errors

import os

P = lambda k, d: float(os.environ.get(k, d))
_PATIENCE = P("PAT", 3)
_KAPPA = P("KAP", 1e-2)
_PROXIMAL = P("PROX", 1e-2)
_INNER = P("INNER", 0.5)
_SIGMA0 = P("SIG0", 10)
_GROW = P("GROW", 8)
_SPD = P("SPD", 1)


class GuardedNewton(Batched):
    """Each item takes primal-dual steps while its residual falls, and ALM steps otherwise."""

    def __init__(self, start: Iterate, primal_dual: bool, sigma: Tensor | None = None) -> None:
        one = torch.ones_like(start.x[:, :1])
        self.may_be_bold = primal_dual
        self.bold = (one > 0) & primal_dual & (sigma is None)  # taking primal-dual steps
        self.sigma = one * _SIGMA0 if sigma is None else sigma  # for the ALM steps
        self.count = one - 1  # steps since the last progress, or since the last outer update
        self.record = one * torch.inf  # the least residual of this run of primal-dual steps
        self.retry_below = one * torch.inf
        self.centre = start.y

    def first_sigma(self) -> Tensor:
        return torch.where(self.bold, _SPD, self.sigma)

    def advance(
        self, model: Model, metric: Metric, point: Point, errors: Errors, best: Iterate
    ) -> Point:
        worst, eps = errors.worst, torch.finfo(point.X.dtype).eps
        x_root, z_root = metric.roots()

        # Primal-dual items: give up after a few steps without progress.
        progress = self.bold & (worst < 0.7 * self.record)
        self.record = torch.where(progress, worst, self.record)
        self.count = torch.where(progress, 0.0, self.count)
        retreat = self.bold & ((self.count >= _PATIENCE) | ~worst.isfinite())
        self.retry_below = torch.where(retreat, self.record / 10, self.retry_below)

        # ALM items: move the centre once the inner gradient is small beside that move.
        drag = self._proximal_weight() * metric.z * (point.w.y - self.centre)
        inner = norm((point.F.y + drag) / z_root)
        if point.F_v is not None:
            inner = torch.hypot(inner, norm(point.F_v * x_root))
        outer = residual_norm(metric, point.F.replace(y=drag), None)
        update = (
            ~self.bold
            & (self.count > 0)
            & (
                (inner <= _INNER * outer * self.sigma.sqrt())
                | (self.count >= 40)
                | (inner <= 10 * eps * self.sigma * errors.size)
            )
        )
        growth = torch.where(self.count <= 3, _GROW, torch.where(self.count <= 8, 3.0, 1.5))
        self.sigma = torch.where(update, (self.sigma * growth).clamp_max(eps**-0.5), self.sigma)
        attack = update & (self.count <= 2) & (worst < self.retry_below) & self.may_be_bold
        self.record = torch.where(attack, worst, self.record)

        restart = update | retreat
        self.bold = (self.bold & ~retreat) | attack
        self.count = torch.where(restart, 0.0, self.count) + 1
        if restart.any():
            origin = best.where(retreat, point.iterate)
            w = Vector.at(model, origin).where(restart, point.w)
            self.centre = torch.where(restart, w.y, self.centre)
            point = evaluate(model, w, Steps.of(metric, self.first_sigma()))
            drag = torch.where(restart, 0.0, drag)

        tau = (_KAPPA * worst).clamp(eps**0.5, 1.0)
        theta = self.bold / (1 + tau)
        tau_y = torch.where(self.bold, tau / _SPD, self._proximal_weight())
        drag = torch.where(self.bold, 0.0, drag)
        F = point.F.replace(y=point.F.y + drag)
        moving = F.replace(x=F.x * self.bold, z=F.z * self.bold)
        error = 0.05 * residual_norm(metric, moving, point.F_v)
        step = NewtonSystem(model, metric, point, theta, tau_y).step(F, point.F_v, error)
        return search(model, point, step, ~self.bold, drag, tau_y * metric.z)

    def _proximal_weight(self) -> Tensor:
        return _PROXIMAL / self.sigma
