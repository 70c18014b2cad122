"""The squared ℓ2 norm."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, real_input
from ..jacobians import Diagonal, Jacobian
from ._barriers import Barrier, QuadraticBarrier
from ._base import Atom
from ._kinked import Slopes, wall_if


class SquaredL2(Atom):
    """½ lam Σ wᵢxᵢ². With a shift it is the least-squares loss.

    Args:
        lam: The factor, not negative, (...).
        weights: w, not negative; broadcasts to (..., *shape). All 1 by default.
    """

    parameters = {"lam": SCALAR, "weights": ENTRYWISE}
    separable = sign_symmetric = quadratic = True

    def __init__(self, lam: Any = 1.0, weights: Any = None) -> None:
        self.lam = real_input(lam, "lam", nonnegative=True)
        self.weights = None if weights is None else real_input(weights, "weights", nonnegative=True)

    def value(self, x: Tensor) -> Tensor:
        return (self.curvature() * x.square()).sum(-1) / 2

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        slope = (1 + step * self.curvature()).reciprocal()
        return slope * u, Diagonal(slope.expand_as(u))

    def _shifted_prox(self, u: Tensor, shift: Tensor, step: Tensor) -> Tensor:
        return torch.lerp(shift, u, (1 + step * self.curvature()).reciprocal())

    def curvature(self) -> Tensor:
        return self.lam if self.weights is None else self.lam * self.weights

    def gradient(self, x: Tensor) -> Tensor:
        return self.curvature() * x

    def hessian(self, x: Tensor) -> Jacobian:
        return Diagonal(self.curvature().expand_as(x))

    def _barrier(self, like: Tensor) -> Barrier:
        return QuadraticBarrier(self.curvature(), math.prod(self.shape))

    def _recession_function(self) -> Slopes:
        wall = wall_if(self.curvature())
        return Slopes.on(self.shape, -wall, wall, finite=False)
