"""The augmented Lagrangian primal-dual semismooth Newton method (ALPDSN) of Deng et al."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, dot
from .equation import NewtonSystem, Point, Steps, Vector, evaluate, residual_norm
from .metric import Metric
from .model import Iterate, Model
from .optimality import Errors

_MEMORY = 5  # ζ: how many past residuals the nonmonotone test looks at
_DECREASE = 0.95  # ν
_RETRY_GROWTH = 5.0  # γ
_MAX_RETRIES = 4
_KAPPA_RANGE = (1e-4, 1e4)
_BALANCE_EVERY = 8  # steps between updates of σ
_IMBALANCE = 5.0


class PrimalDualNewton(Batched):
    """Steps with τ = κγⁱ‖F‖, accepted by a nonmonotone test, and with a large τ after i retries."""

    def __init__(self, start: Iterate) -> None:
        one = torch.ones_like(start.x[:, :1])
        self.sigma, self.kappa, self.retries = one, one, one - 1
        self.history = self.retries.expand(-1, _MEMORY)
        self.log_imbalance = one - 1
        self.steps_taken = 0

    def advance(self, model: Model, metric: Metric, point: Point, errors: Errors) -> Point:
        self.steps_taken += 1
        point = self._balance(model, metric, point, errors)
        residual = residual_norm(metric, point.F, point.F_v)
        remembered = torch.cat([self.history[:, 1:], residual], -1)
        self.history = torch.where(self.retries == 0, remembered, self.history)

        eps = torch.finfo(residual.dtype).eps
        tau = self.kappa * _RETRY_GROWTH**self.retries * residual / errors.size
        last_resort = self.retries >= _MAX_RETRIES
        tau = torch.where(last_resort, tau.clamp_min(0.05 * self.steps_taken**0.51), tau)
        tau = tau.maximum(eps**0.5 * self.sigma.maximum(1 / self.sigma))
        system = NewtonSystem(model, metric, point, 1 / (1 + self.sigma * tau), tau)
        step = system.step(point.F, point.F_v, 0.01 * residual)
        trial = evaluate(model, point.w.moved(torch.ones_like(tau), step), point.steps)

        allowed = _DECREASE * self.history.amax(-1, keepdim=True)
        accepted = (residual_norm(metric, trial.F, trial.F_v) <= allowed) | last_resort
        self._update_kappa(metric, step, trial, tau, accepted)
        self.retries = torch.where(accepted, 0.0, self.retries + 1)
        if accepted.all():
            return trial
        return evaluate(model, trial.w.where(accepted, point.w), point.steps)

    def _update_kappa(
        self, metric: Metric, step: Vector, trial: Point, tau: Tensor, accepted: Tensor
    ) -> None:
        """By ρ = −⟨d, F(w + d)⟩/‖d‖², which equals τ where F is linear."""
        dz = torch.where(metric.stiffness > 1, 0.0, step.z)
        descent = dot(step.y, trial.F.y) + dot(step.x, trial.F.x) + dot(dz, trial.F.z)
        length = dot(step.y, step.y * metric.z) + dot(step.x, step.x / metric.x)
        rho = -descent / (length + dot(dz, dz / metric.z)) / tau
        factor = torch.where(rho >= 0.5, 0.5, torch.where(rho >= 0, 0.9, 2.0))
        self.kappa = torch.where(accepted, self.kappa * factor, self.kappa).clamp(*_KAPPA_RANGE)

    def _balance(self, model: Model, metric: Metric, point: Point, errors: Errors) -> Point:
        """Lower σ if the primal residual has been the larger on average, else raise it."""
        ratio = (errors.primal / errors.dual).nan_to_num(1.0).clamp(1e-3, 1e3)
        self.log_imbalance = self.log_imbalance + ratio.log() / _BALANCE_EVERY
        if self.steps_taken % _BALANCE_EVERY:
            return point
        imbalance, self.log_imbalance = self.log_imbalance.exp(), torch.zeros_like(ratio)
        factor = torch.where(imbalance > _IMBALANCE, 0.5, 1.0 + (imbalance < 1 / _IMBALANCE))
        self.sigma = (self.sigma * factor).clamp(1e-3, 1e3)
        return evaluate(model, point.w, Steps.of(metric, self.sigma))
