"""The Huber loss."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, clip, optional_weights, real_input
from ..jacobians import Diagonal, Jacobian
from ._common import Penalty
from ._kinked import Slopes


class Huber(Penalty):
    """lam Σ wᵢ h(xᵢ), where h(t) is t²/2 for |t| ≤ delta and delta (|t| − delta/2) beyond.

    Args:
        delta: Where h turns linear; positive, (...).
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default.
    """

    parameters = {"delta": SCALAR, "lam": SCALAR, "weights": ENTRYWISE}
    separable = sign_symmetric = True

    def __init__(self, delta: Any = 1.0, lam: Any = 1.0, weights: Any = None) -> None:
        super().__init__(lam)
        self.delta = real_input(delta, "delta", positive=True)
        self.weights = optional_weights(weights)

    def value(self, x: Tensor) -> Tensor:
        slope = clip(x, -self.delta, self.delta)
        return (self.curvature() * slope * (x - slope / 2)).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = step * self.curvature()
        damping = (1 + strength).reciprocal()
        damped = damping * u
        inside = damped.abs() < self.delta
        x = torch.where(inside, damped, u - strength * self.delta * u.sign())
        return x, Diagonal(torch.where(inside, damping, 1.0))

    def _shifted_prox(self, u: Tensor, shift: Tensor, step: Tensor) -> Tensor:
        strength = step * self.curvature()
        reach = strength * self.delta
        return torch.lerp(shift, u, (1 + strength).reciprocal()).clamp_(u - reach, u + reach)

    def curvature(self) -> Tensor:
        return self.lam if self.weights is None else self.lam * self.weights

    def gradient(self, x: Tensor) -> Tensor:
        return self.curvature() * clip(x, -self.delta, self.delta)

    def _recession_function(self) -> Slopes:
        slope = self.curvature() * self.delta
        return Slopes.on(self.shape, -slope, slope, finite=True)
