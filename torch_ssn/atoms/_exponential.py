"""Functions built on the exponential, whose proxes are found by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from .._core import ENTRYWISE, SCALAR, Frame, Shape, optional_weights
from ..jacobians import Diagonal, Jacobian
from ._common import Penalty, sign_labels
from ._kinked import Slopes, wall_if

# The starting points are within log 2 of the root, and a step takes an error e to about e²/2.
_STEPS = 5


def polish(newton_step: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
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


def scaled_exp(factor: Tensor, x: Tensor) -> Tensor:
    """factor·eˣ, which is 0 for a factor of 0 even if eˣ overflows."""
    overflow = (factor == 0) & (x > math.log(torch.finfo(x.dtype).max) / 2)
    return factor * x.masked_fill(overflow, 0.0).exp()


def exp_prox(u: Tensor, strength: Tensor) -> Tensor:
    def newton_step(x: Tensor) -> Tensor:
        pull = scaled_exp(strength, x)
        return x - (x - u + pull) / (1 + pull)

    return polish(newton_step, _near_root(u, strength), _STEPS)


class Exp(Penalty):
    """lam Σ exp(xᵢ).

    Args:
        lam: The factor, not negative, (...).
    """

    parameters = {"lam": SCALAR}
    separable = True

    def value(self, x: Tensor) -> Tensor:
        return scaled_exp(self.lam, x).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = step * self.lam
        x = exp_prox(u, strength)
        return x, Diagonal((1 + scaled_exp(strength, x)).reciprocal())

    def _recession_function(self) -> Slopes:
        return Slopes.on(self.shape, torch.zeros_like(self.lam), wall_if(self.lam), finite=False)


class Logistic(Penalty):
    """lam Σ wᵢ log(1 + exp(−labelsᵢ xᵢ)), the loss of logistic regression.

    Args:
        labels: ±1; broadcasts to (..., *shape). All 1 by default. They have no gradient.
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default.
    """

    parameters = {"labels": ENTRYWISE, "lam": SCALAR, "weights": ENTRYWISE}
    separable = True
    _is_nearly_quadratic = True

    def __init__(self, labels: Any = None, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        self.labels, self.weights = sign_labels(labels), optional_weights(weights)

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

        s = polish(newton_step, _near_root(target, strength), _STEPS)
        return self.labels * torch.where(mirrored, s, -s)

    def curvature(self) -> Tensor:
        return self._scale() / 4

    def gradient(self, x: Tensor) -> Tensor:
        return -self._scale() * self.labels * (-self.labels * x).sigmoid()

    def hessian(self, x: Tensor) -> Jacobian:
        return Diagonal(self._scale() * x.sigmoid() * (-x).sigmoid())

    def _recession_function(self) -> Slopes:
        left = -self._scale() * (self.labels > 0)
        right = self._scale() * (self.labels < 0)
        return Slopes.on(self.shape, left, right, finite=True)

    def _scale(self) -> Tensor:
        return self.lam if self.weights is None else self.lam * self.weights
