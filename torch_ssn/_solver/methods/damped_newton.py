"""Primal-dual Newton steps whose regularisation τ is set like a trust region's.

At τ = 1 a step is about one of a splitting, and always safe. τ falls while the linear model
predicts the new F well, so the steps pass from first order to second as the active sets settle.
Since τ acts on x and y alike, the prox steps follow the ratio of their moves.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import norm
from ..equation import Point, Steps, evaluate, evaluate_at, residual_norm
from ..goal import Goal
from ..model import Task
from .on_equation import OnEquation

# A step across kinks often raises ‖F‖ for the next one to bring it far down.
_GROWTH = 30.0  # over the least ‖F‖ so far, beyond which a step is withdrawn
_LEAST_TAU = 0.1  # over the relative residual
_FORCING = 0.1  # of ‖F‖, left by an iterative solve
_BALANCE_EVERY = 4  # kept steps
_IMBALANCE = 2.0  # the least ratio that is worth evaluating F again


class DampedNewton(OnEquation):
    """With `is_hard`, it factors from the first step on, and else once iterations have failed."""

    def __init__(self, task: Task, goal: Goal, is_hard: bool) -> None:
        super().__init__(task, goal)
        self.is_hard = is_hard
        self._arrive(evaluate_at(task.model, self.metric, self.start))
        self.tau, self.kept = self.residual.nan_to_num(1.0).clamp_max(1.0), task.like
        self.merit = self.record = self._merit(self.at)
        self.marked = self.at.iterate

    def step(self) -> int:
        point, one, merit = self.at, self.like + 1, self.merit
        tau = self.tau.fmax(_LEAST_TAU * self.residual.clamp_max(1.0))
        tau = tau.clamp_min(torch.finfo(merit.dtype).eps ** 0.6)
        step = self._solve(point, 1 / (1 + tau), tau, point.F, _FORCING * merit)
        self.is_hard |= len(self.solvers) > 1  # as τ falls, iterations only grow longer
        trial = evaluate(self.model, point.w.moved(one, step), point.steps)

        found = self._merit(trial)
        is_kept = (found <= _GROWTH * self.record) | (tau >= 1)
        # The linear model says that F + τ·step vanishes there.
        unforeseen = trial.F.replace(
            y=torch.addcmul(trial.F.y, tau * self.metric.z, step.y),
            x=torch.addcmul(trial.F.x, tau / point.steps.x, step.x),
            z=torch.addcmul(trial.F.z, tau / point.steps.z, step.z),
        )
        miss = self._merit(trial.replace(F=unforeseen)) / merit
        self.tau = (tau * torch.where(is_kept, _change_of_tau(miss), 4.0)).clamp_max_(2.0)
        self.merit, self.record = found.where(is_kept, merit), self.record.fmin(found)
        self.kept = self.kept + is_kept

        stretch = self._imbalance(trial, is_kept & (self.kept % _BALANCE_EVERY == 0))
        is_stretched = stretch != 1
        if (is_stretched | ~is_kept).any():
            self.metric = self.metric.stretched(stretch)
            steps = Steps.of(self.metric, one)
            w = trial.restated(steps).where(is_stretched, trial.w.where(is_kept, point.w))
            trial = evaluate(self.model, w, steps)
            restated = self._merit(trial)
            self.merit, self.record = (
                restated,
                self.record * (restated / self.merit).nan_to_num(1.0),
            )
        self._arrive(trial)
        return 1

    def _merit(self, point: Point) -> Tensor:
        return residual_norm(self.metric, point.F, point.F_v)

    def _imbalance(self, point: Point, is_due: Tensor) -> Tensor:
        """A factor on the prox steps that would nearly even out the last moves in x and y."""
        (x_root, z_root), before = self.metric.roots(), self.marked
        ratio = norm((point.X - before.x) / x_root) / norm((point.w.y - before.y) * z_root)
        ratio = ratio.nan_to_num_(1.0).clamp_(1e-2, 1e2)
        self.marked = point.iterate.where(is_due, before)
        return torch.where(is_due & (ratio.maximum(1 / ratio) > _IMBALANCE), ratio**0.7, 1.0)


def _change_of_tau(miss: Tensor) -> Tensor:
    """From the error of the linear model, over the old ‖F‖."""
    change = torch.where(miss < 0.5, 0.5, torch.where(miss < 1, 1.0, 2.0))
    return torch.where(miss < 0.15, 0.125, change.to(miss))
