"""min p(x) with ‖Kx − b‖ ≤ ρ, through the λ at which ½‖Kx − b‖² + λp(x) leaves that residual.

The safeguarded secant method is that of Li, Sun and Yuan.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import norm
from ...atoms._internal import dual_norm
from ..forms import ResidualBall
from ..model import Task
from .base import InnerSolver, Proposal

_DECREASE = 0.5  # what three secant steps must achieve, or a bisection follows
_LONGEST_STEP = 2.0  # in log λ; each solve starts from the last one
_LEEWAY = 10.0  # on a solve's tolerance; the residual's norm is far less sensitive than the entries
_LOWEST = -25.0  # log(λ/λmax) below which the target counts as out of reach


def secant(task: Task, solve: InnerSolver, near: float) -> Proposal:
    """A point whose residual's norm is within a relative `near` of ρ."""
    model = task.model
    ball = ResidualBall(model)
    b = ball.target.expand(len(task.like), model.K.size[0])
    is_zero = ball.radius >= norm(b)
    # In the units of the constrained problem, y is the residual over λ.
    found = task.start
    guess = None if found is None else ball.radius / norm(found.y)
    root = _Root(dual_norm(model.p, model.K.adjoint(b)), norm(b), ball.radius, guess)
    last_lam = root.lam if guess is None else guess.nan_to_num(1.0, 1.0)
    is_done = bool(is_zero.all())
    while not is_done and solve.next_round():
        lam = root.lam
        start = found and found.replace(y=found.y * (last_lam / lam))
        found = solve(Task(task.like, ball.penalised(1 / lam), start), tol=_LEEWAY * near).iterate
        is_done = root.update(lam * norm(found.y), near)
        last_lam = lam
    zeros = model.zeros(task.like)
    return Proposal(zeros.where(is_zero, found or zeros))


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

        trial = self.at - error * (self.at - self.last) / (error - self.errors[-1])
        trial = trial.clamp_min(self.at - _LONGEST_STEP)
        is_safe = (trial > self.low) & (trial < self.high)
        if len(self.errors) >= 3:
            improving = error.abs() <= _DECREASE * self.errors[-3].abs()
            is_safe = is_safe & (improving | self.low.isinf())
        middle = ((self.low + self.high) / 2).clamp_min(self.high - _LONGEST_STEP)
        self.last, self.errors = self.at, [*self.errors[-2:], error]
        self.at = torch.where(self.done, self.at, torch.where(is_safe, trial, middle))
        return bool(self.done.all())
