"""The negative entropy."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import SCALAR, nonzero
from ..jacobians import Diagonal, Jacobian
from ._barriers import Barrier, EntropyBarrier
from ._base import Atom
from ._box import Box
from ._common import Penalty
from ._exponential import exp_prox
from ._kinked import Slopes, wall_if


class NegEntropy(Penalty):
    """lam Σ xᵢ log xᵢ on x ≥ 0, with 0 log 0 = 0.

    Args:
        lam: The factor, not negative, (...). With 0, it is the set x ≥ 0.
    """

    parameters = {"lam": SCALAR}
    separable = True
    finite = False

    def value(self, x: Tensor) -> Tensor:
        # An entry near underflow counts as 0, since its second derivative would overflow.
        is_zero = x < torch.finfo(x.dtype).tiny ** 0.45
        return (self.lam * x * x.masked_fill(is_zero, 1.0).log()).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x = self.prox(u, step)
        return x, Diagonal(x / nonzero(x + step * self.lam))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        # x + strength (1 + log x) = u. Far from its bend, two substitutions solve it, or 0 does.
        strength = step * self.lam
        is_bent = u.abs() * torch.finfo(u.dtype).eps ** 0.5 < strength
        is_high = ~is_bent & (u > 0)
        high = x = torch.where(is_high, u, 1.0)
        for _ in range(2):
            x = high - strength * is_high * (1 + x.log())
        rate = 1 / torch.where(is_bent, strength, 1.0)
        bent = exp_prox(u * is_bent * rate - 1, rate).exp()
        return torch.where(is_high, x, bent * is_bent)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return zeros

    def _barrier(self, like: Tensor) -> Barrier:
        return EntropyBarrier(self.lam, math.prod(self.shape))

    def _domain(self) -> Atom:
        zero = torch.zeros_like(self.lam[:1])
        return Box().replace(shape=self.shape, lower=zero, upper=zero + math.inf)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(w[:, :1]), w.relu()

    def _recession_function(self) -> Slopes:
        left = torch.full_like(self.lam, -math.inf)
        return Slopes.on(self.shape, left, wall_if(self.lam), finite=False)
