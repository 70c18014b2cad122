"""The Poisson loss."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, first_positive
from ..jacobians import Diagonal, Jacobian
from ._base import Atom
from ._exponential import exp_prox, scaled_exp


class Poisson(Atom):
    """Σ wᵢ (exp zᵢ − countsᵢ zᵢ), with z = x + offset."""

    parameters = {"counts": ENTRYWISE, "weights": ENTRYWISE, "offset": SCALAR}
    separable = True

    def __init__(self, counts: Any, weights: Any, offset: Any) -> None:
        self.counts, self.weights, self.offset = counts, weights, offset

    def value(self, x: Tensor) -> Tensor:
        z = x + self.offset
        return (scaled_exp(self.weights, z) - self.weights * self.counts * z).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = step * self.weights
        z = exp_prox(torch.addcmul(u + self.offset, strength, self.counts), strength)
        return z - self.offset, Diagonal((1 + scaled_exp(strength, z)).reciprocal())

    def curvature(self) -> Tensor:
        """There is no bound. This is the size at a fit, whose rates lie near the counts."""
        weights = self.weights.expand(-1, self.shape[0])
        mean = (weights * self.counts).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
        return weights * (self.counts + first_positive(mean))

    def gradient(self, x: Tensor) -> Tensor:
        return scaled_exp(self.weights, x + self.offset) - self.weights * self.counts

    def hessian(self, x: Tensor) -> Jacobian:
        return Diagonal(scaled_exp(self.weights, x + self.offset))
