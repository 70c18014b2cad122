"""The proximal augmented Lagrangian method, with primal-dual steps in front of it."""

from __future__ import annotations

import os

import torch
from torch import Tensor

from .._batched import Batched
from .._indexing import norm
from .._model import Iterate, Model
from .equation import NewtonSystem, Point, Steps, Vector, evaluate, residual_norm
from .line_search import search
from .metric import Metric
from .optimality import Errors

P = lambda k, d: float(os.environ.get(k, d))
_PATIENCE = P("PAT", 3)
_KAPPA = P("KAP", 1e-2)
_PROXIMAL = P("PROX", 1e-2)
_INNER = P("INNER", 0.15)
_IP = P("IP", 0.5)
_SIGMA0 = P("SIG0", 10)
_GROW = P("GROW", 8)
_G2 = P("G2", 3)
_SHORT = P("SHORT", 0.1)
_DD = P("DD", 5)
_KMAX = P("KMAX", 1)
_KG = P("KG", 100)
_BLOW = P("BLOW", 100)
_PROG = P("PROG", 0.7)
_KD = 1.0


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
        self.damping = one - 1
        self.kappa = one * _KAPPA

    def advance(
        self, model: Model, metric: Metric, point: Point, errors: Errors, best: Iterate
    ) -> Point:
        worst, eps = errors.worst, torch.finfo(point.X.dtype).eps
        x_root, z_root = metric.roots()

        # Primal-dual items: give up after a few steps without progress.
        progress = self.bold & (worst < _PROG * self.record)
        self.record = torch.where(progress, worst, self.record)
        self.count = torch.where(progress, 0.0, self.count)
        failed = self.bold & ((self.count >= _PATIENCE) | ~(worst <= _BLOW * self.record))
        retreat = failed & (self.kappa >= _KMAX)
        self.kappa = torch.where(
            failed & ~retreat, self.kappa * _KG, torch.where(progress, self.kappa * _KD, self.kappa)
        )
        self.retry_below = torch.where(retreat, self.record / 10, self.retry_below)

        # ALM items: move the centre once the inner gradient is small beside that move.
        drag = _PROXIMAL / self.sigma * metric.z * (point.w.y - self.centre)
        inner = norm((point.F.y + drag) / z_root)
        if point.F_v is not None:
            inner = torch.hypot(inner, norm(point.F_v * x_root))
        outer = residual_norm(metric, point.F.replace(y=drag), None)
        update = (
            ~self.bold
            & (self.count > 0)
            & (
                (inner <= _INNER * outer * self.sigma**_IP)
                | (self.count >= 40)
                | (inner <= 10 * eps * self.sigma * errors.size)
            )
        )
        growth = torch.where(self.count <= 3, _GROW, torch.where(self.count <= 8, _G2, 1.5))
        self.sigma = torch.where(update, (self.sigma * growth).clamp_max(eps**-0.5), self.sigma)
        attack = update & (self.count <= 2) & (worst < self.retry_below) & self.may_be_bold
        self.record = torch.where(attack, worst, self.record)

        update = (update & ~attack) | retreat | (~self.bold & (self.count == 0))
        self.bold = (self.bold & ~retreat) | attack
        self.count = torch.where(update | attack | failed, 0.0, self.count) + 1
        if (failed | attack).any():
            # Moving x by the dual residual gives the same X under the new steps.
            steps = Steps.of(metric, torch.where(attack, 1.0, point.steps.sigma))
            same = point.w.replace(x=point.X + steps.x * point.F.x, z=point.Z + steps.z * point.F.z)
            w = Vector.at(model, best).where(failed, same.where(attack, point.w))
            point = evaluate(model, w, steps)
            worst = torch.where(failed, self.record, worst)

        tau = (self.kappa * worst).clamp(eps**0.5, 1.0)
        sigma = torch.where(update, self.sigma, point.steps.sigma)
        theta = torch.where(
            self.bold, 1 / (1 + tau), (1 - point.steps.sigma / sigma).clamp_min(1e-3) * update
        )
        weight = _PROXIMAL / self.sigma
        tau_y = torch.where(self.bold, tau, weight + self.damping)
        searching = ~(self.bold | update)
        drag = drag * searching
        self.centre = torch.where(update, point.w.y, self.centre)
        boost = torch.where(update, 1 / theta, 1.0)
        F = point.F.replace(y=point.F.y + drag, x=point.F.x * boost, z=point.F.z * boost)
        moving = F.replace(x=F.x * theta, z=F.z * theta)
        error = 0.05 * residual_norm(metric, moving, point.F_v)
        step = NewtonSystem(model, metric, point, theta, tau_y).step(F, point.F_v, error)
        step.x = torch.where(update, point.X - point.w.x, step.x)
        step.z = torch.where(update, point.Z - point.w.z, step.z)
        point = point.replace(steps=Steps.of(metric, sigma))
        point, length = search(model, point, step, searching, drag, weight * metric.z)
        if "V" in os.environ:
            print(
                "      item0 bold",
                bool(self.bold[0]),
                bool(update[0]),
                "len %.2g sig %.2g worst %.2g inner %.2g outer %.2g damp %.2g"
                % (length[0], self.sigma[0], worst[0], inner[0], outer[0], self.damping[0]),
            )
        self.damping = torch.where(
            length < _SHORT,
            (tau_y * _SHORT / length).minimum(self.sigma),
            torch.where(length > 0.7, self.damping / _DD, self.damping),
        )
        return point
