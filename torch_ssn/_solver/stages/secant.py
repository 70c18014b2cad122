"""min p(x) with ‖Kx − b‖ ≤ ρ, through the λ at which ½‖Kx − b‖² + λp(x) leaves that residual.

The safeguarded secant method is that of Li, Sun and Yuan.
"""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from ..._core import norm
from ...atoms import L2Ball, SquaredL2
from ...atoms._internal import Shifted, dual_norm
from ..job import Job
from ..model import Iterate, Task
from .base import Stage

_DECREASE = 0.5  # what three secant steps must achieve, or a bisection follows
_LONGEST_STEP = 2.0  # in log λ; each solve starts from the last one
_LEEWAY = 10.0  # on a solve's tolerance; the residual's norm is far less sensitive than the entries
_LOWEST = -25.0  # log(λ/λmax) below which the target counts as out of reach


class Secant(Stage):
    """A start, whose residual is within `near` of ρ."""

    name = "secant"

    def __init__(self, task: Task, job: Job, near: float) -> None:
        super().__init__(task, job)
        model, start, self.near = task.model, task.start, near
        self.ball = cast(Shifted, model.g)
        b, rho = (
            self.ball.shift.expand(len(task.like), model.K.size[0]),
            cast(L2Ball, self.ball.atom).radius,
        )
        self.is_zero, guess = rho >= norm(b), None if start is None else rho / norm(start.y)
        self.root = _Root(dual_norm(model.p, model.K.adjoint(b)), norm(b), rho, guess)
        # In the units of the constrained problem, where y is the residual over λ.
        self.found, self.finished = start, bool(self.is_zero.all())
        self.last_lam = self.root.lam if guess is None else guess.nan_to_num(1.0, 1.0)

    def step(self) -> int:
        lam, start = self.root.lam, self.found
        fit = SquaredL2().replace(shape=self.ball.shape, lam=1 / lam)
        penalised = self.model.replace(g=Shifted(fit, self.ball.shift))
        start = start and start.replace(y=start.y * (self.last_lam / lam))
        task = Task(self.like, penalised, start)
        self.found = self.solve_within(task, tol=_LEEWAY * self.near).iterate
        self.last_lam, self.finished = lam, self.root.update(lam * norm(self.found.y), self.near)
        return 1

    def point(self) -> Iterate:
        zeros = self.model.zeros(self.like)
        return zeros.where(self.is_zero, self.found or zeros)


class _Root:
    """Seeks φ(λ) = target below `highest`, where φ(highest) = `top`. All tensors are (B, 1).

    It works on log φ against log λ, which is nearly straight over many decades.
    """

    def __init__(self, highest: Tensor, top: Tensor, target: Tensor, guess: Tensor | None) -> None:
        tiny = torch.finfo(top.dtype).tiny
        self.highest = torch.where(highest > 0, highest, 1.0)
        self.target = target.clamp_min(tiny)
        self.done = (target >= top) | (highest <= 0)
        self.high = torch.zeros_like(top)
        self.low = self.high - torch.inf
        self.last, self.errors = self.high, [(top.clamp_min(tiny) / self.target).log()]
        first = (-2 * self.errors[0]).clamp(-2.5 * _LONGEST_STEP, 0)
        if guess is not None:
            earlier = (guess / self.highest).log()
            first = torch.where((earlier < 0) & (earlier > _LOWEST), earlier, first)
        self.at = first

    @property
    def lam(self) -> Tensor:
        """Where to evaluate φ next."""
        return self.highest * self.at.exp()

    def update(self, value: Tensor, tol: float) -> bool:
        """Take φ(lam); True when every item is within `tol` or out of reach."""
        error = (value / self.target).log()
        self.done = self.done | (error.abs() <= tol) | (self.at <= _LOWEST) | ~error.isfinite()
        self.high = torch.where(error > 0, self.at, self.high)
        self.low = torch.where(error < 0, self.at, self.low)

        secant = self.at - error * (self.at - self.last) / (error - self.errors[-1])
        secant = secant.clamp_min(self.at - _LONGEST_STEP)
        trusted = (secant > self.low) & (secant < self.high)
        if len(self.errors) >= 3:
            improving = error.abs() <= _DECREASE * self.errors[-3].abs()
            trusted = trusted & (improving | self.low.isinf())
        middle = ((self.low + self.high) / 2).clamp_min(self.high - _LONGEST_STEP)
        self.last, self.errors = self.at, [*self.errors[-2:], error]
        self.at = torch.where(self.done, self.at, torch.where(trusted, secant, middle))
        return bool(self.done.all())
