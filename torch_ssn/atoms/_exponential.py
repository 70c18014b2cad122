"""Functions built on the exponential, whose proxes are found by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from .._core import ENTRYWISE, SCALAR, Frame, Shape, anywhere, nonzero, optional_weights, real_input
from ..jacobians import Diagonal, Eigenbasis, Jacobian
from ._common import Penalty

# The starting points are within log 2 of the root, and a step takes an error e to about e²/2.
_STEPS = 5


def _polish(newton_step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
    """Iterate to a root. Two more steps from there give autograd its first three derivatives."""
    x = start
    with torch.no_grad():
        for _ in range(steps):
            x = newton_step(x)
    return newton_step(newton_step(x)) if torch.is_grad_enabled() else x


@torch.no_grad()
def _near_root(u: Tensor, strength: Tensor) -> Tensor:
    """A point within 0.32 of the root of x + strength·eˣ = u, for data of any size."""
    log_strength = strength.log()
    exponent = u + log_strength
    pull = softplus(exponent)  # about strength·eˣ
    return torch.where(exponent > 0, pull.log() - log_strength, u - pull)


def _scaled_exp(factor: Tensor, x: Tensor) -> Tensor:
    """factor·eˣ, which is 0 for a factor of 0 even if eˣ overflows."""
    overflow = (factor == 0) & (x > math.log(torch.finfo(x.dtype).max) / 2)
    return factor * x.masked_fill(overflow, 0.0).exp()


def _exp_prox(u: Tensor, strength: Tensor) -> Tensor:
    def newton_step(x: Tensor) -> Tensor:
        pull = _scaled_exp(strength, x)
        return x - (x - u + pull) / (1 + pull)

    return _polish(newton_step, _near_root(u, strength), _STEPS)


class Exp(Penalty):
    """lam Σ exp(xᵢ)."""

    parameters = {"lam": SCALAR}
    separable = True

    def value(self, x: Tensor) -> Tensor:
        return _scaled_exp(self.lam, x).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = step * self.lam
        x = _exp_prox(u, strength)
        return x, Diagonal((1 + _scaled_exp(strength, x)).reciprocal())


class Logistic(Penalty):
    """lam Σ wᵢ log(1 + exp(−labelsᵢ xᵢ)). The labels are ±1, and all 1 by default."""

    parameters = {"labels": ENTRYWISE, "lam": SCALAR, "weights": ENTRYWISE}
    separable = True

    def __init__(self, labels: Any = None, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        labels = real_input(1.0 if labels is None else labels, "labels")
        if anywhere((labels != 1) & (labels != -1)):
            raise ValueError("labels must be 1 or -1; for labels y of 0 and 1, pass 2 * y - 1")
        self.labels, self.weights = labels, optional_weights(weights)

    def bind(self, shape: Shape, frame: Frame) -> Logistic:
        bound = super().bind(shape, frame)
        return bound.replace(labels=bound.labels.sign())  # labels have no gradient

    def value(self, x: Tensor) -> Tensor:
        return -(self._scale() * logsigmoid(self.labels * x)).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x = self.prox(u, step)
        bend = step * self._scale() * x.sigmoid() * (-x).sigmoid()
        return x, Diagonal((1 + bend).reciprocal())

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        # In s = −label·x the equation is s + strength·sigmoid(s) = target. Its mirror image has the
        # same form, so the root can be taken negative, where the sigmoid is close to exp.
        strength, target = step * self._scale(), -self.labels * u
        mirrored = 2 * target > strength
        target = torch.where(mirrored, strength - target, target)

        def newton_step(s: Tensor) -> Tensor:
            sigmoid = s.sigmoid()
            pull = strength * sigmoid
            slope = torch.addcmul(pull + 1, pull, sigmoid, value=-1)
            return torch.addcdiv(s, target - s - pull, slope)

        s = _polish(newton_step, _near_root(target, strength), _STEPS)
        return self.labels * torch.where(mirrored, s, -s)

    def curvature(self) -> Tensor:
        return self._scale() / 4

    def gradient(self, x: Tensor) -> Tensor:
        return -self._scale() * self.labels * (-self.labels * x).sigmoid()

    def _scale(self) -> Tensor:
        return self.lam if self.weights is None else self.lam * self.weights


class LogSumExp(Penalty):
    """lam log Σ exp(xᵢ). Its Jacobian is dense, so a Newton step costs O(n³)."""

    parameters = {"lam": SCALAR}

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * x.logsumexp(-1, keepdim=True)).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = step * self.lam
        x, offset = self._solve(u, strength)
        diagonal, left, right = _inverse_hessian(x.detach().softmax(-1), strength.detach())
        return x + offset, Eigenbasis.of(diagonal.diag_embed() + left[:, :, None] * right[:, None])

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return torch.add(*self._solve(u, step * self.lam))

    def curvature(self) -> Tensor:
        return self.lam / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.lam * x.softmax(-1)

    @staticmethod
    def _solve(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
        """The prox less an offset, and that offset. Apart, they keep the softmax accurate."""
        start, offset = _softmax_root(u, strength)
        u = u - offset

        def newton_step(x: Tensor) -> Tensor:
            shares = x.softmax(-1)
            diagonal, left, right = _inverse_hessian(shares, strength)
            residual = x - u + strength * shares
            return x - diagonal * residual - left * (right * residual).sum(-1, keepdim=True)

        return _polish(newton_step, start, 2), offset


def _inverse_hessian(shares: Tensor, strength: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(I + strength (diag(p) − ppᵀ))⁻¹ for the softmax p, as diag(d) + left rightᵀ."""
    diagonal = (1 + strength * shares).reciprocal()
    damped = diagonal * shares
    return diagonal, strength * damped, damped / damped.sum(-1, keepdim=True)


@torch.no_grad()
def _softmax_root(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """Nearly the root of x + strength·softmax(x) = u, as x − max x and max x."""
    # With y = x − level this is y + eʸ = u − level and Σeʸ = strength. The sum is convex in the
    # level, so Newton's method climbs to the root from any level below it.
    total, one, eps = nonzero(strength), u.new_ones(1, 1), torch.finfo(u.dtype).eps
    level = u.logsumexp(-1, keepdim=True) - total - total.log()
    while True:
        y = _exp_prox(u - level, one)
        pulls = y.exp()
        rise = (pulls.sum(-1, keepdim=True) - total) / (pulls / (1 + pulls)).sum(-1, keepdim=True)
        climbing = rise > eps**0.5 + 8 * eps * (level.abs() + total)
        if not climbing.any():
            break
        level = torch.where(climbing, level + rise, level)
    top = y.amax(-1, keepdim=True)
    idle = strength == 0
    return torch.where(idle, u, y - top), (level + top).masked_fill(idle, 0.0)
