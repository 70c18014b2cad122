"""The safeguarded secant method of Li, Sun and Yuan, for a batch of increasing functions."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import anywhere

_DECREASE = 0.5  # what three secant steps must achieve, or a bisection follows
_LONGEST_STEP = 2.0  # in log λ; each solve starts from the last one
_LOWEST = -25.0  # log(λ/λmax) below which the target counts as out of reach


class SafeguardedSecant:
    """Seeks φ(λ) = target below `highest`, where φ(highest) = `top`. All tensors are (B, 1).

    It works on log φ against log λ, which is nearly straight over many decades.
    """

    def __init__(self, highest: Tensor, top: Tensor, target: Tensor, guess: Tensor | None) -> None:
        tiny = torch.finfo(top.dtype).tiny
        self.highest = torch.where(highest > 0, highest, 1.0)
        self.target, self.is_warm = target.clamp_min(tiny), guess is not None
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
        return not anywhere(~self.done)
