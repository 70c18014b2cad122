"""log Σ exp, and the cross-entropy that is built on it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, nonzero, optional_weights
from ..jacobians import Jacobian
from ..jacobians._internal import SoftmaxFraction
from ._exponential import exp_prox, polish
from ._over_slices import OverSlices


class LogSumExp(OverSlices):
    """lam Σ wₛ log Σᵢ exp(xₛᵢ), over the slices xₛ along `dim`.

    Args:
        lam: The factor, (...).
        weights: One for each slice; they broadcast to the argument's shape without `dim`.
        dim: The axis of the inner sum. By default there is one sum, over all the entries.
    """

    def __init__(self, lam: Any = 1.0, weights: Any = None, dim: int | None = None) -> None:
        super().__init__(lam, optional_weights(weights), dim)

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        state.setdefault("weights", None)
        state.setdefault("dim", None)

    def value(self, x: Tensor) -> Tensor:
        return self._total(self._view(x).logsumexp(-2, keepdim=True))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        strength = self._threshold(step)
        x, offset = _prox(self._view(u), strength)
        return (x + offset).flatten(1), _jacobian(_softmax(x.detach()), strength.detach())

    def curvature(self) -> Tensor:
        return self._spread(self._penalty() / 2)

    def gradient(self, x: Tensor) -> Tensor:
        return (self._penalty() * _softmax(self._view(x))).flatten(1)

    def hessian(self, x: Tensor) -> Jacobian:
        zero = x.new_zeros(1, 1, 1, 1)
        return SoftmaxFraction(_softmax(self._view(x)), zero, self._penalty(), zero + 1, zero)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return (self._penalty() * self._view(d).amax(-2, keepdim=True)).flatten(1), d


class CrossEntropy(LogSumExp):
    """Σ wᵢ (log Σ exp(zᵢ) − ⟨targetsᵢ, zᵢ⟩) over rows of z = x + offset. Targets are 0/1."""

    parameters = {"lam": SCALAR, "targets": ENTRYWISE, "offset": ENTRYWISE}

    def __init__(self, targets: Tensor, weights: Any, offset: Tensor) -> None:
        super().__init__(1.0, weights, -1)
        self.targets, self.offset = targets, offset

    def value(self, x: Tensor) -> Tensor:
        scores = self._view(x + self.offset)
        own = (scores * self._view(self.targets)).sum(-2, keepdim=True)
        return self._total((scores - own).logsumexp(-2, keepdim=True))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        lift = self._spread(self._threshold(step)) * self.targets
        x, jacobian = super().linearize(u + self.offset + lift, step)
        return x - self.offset, jacobian

    def gradient(self, x: Tensor) -> Tensor:
        # The other classes' shares add up to 1 − p of the right one, and keep its digits.
        targets = self._view(self.targets)
        others = self._penalty() * _softmax(self._view(x + self.offset)) * (1 - targets)
        return (others - targets * others.sum(-2, keepdim=True)).flatten(1)

    def hessian(self, x: Tensor) -> Jacobian:
        return super().hessian(x + self.offset)


def _softmax(slices: Tensor) -> Tensor:
    """PyTorch's kernel for the last axis is far faster than that for the others."""
    return slices.mT.softmax(-1).mT if slices.shape[-1] == 1 else slices.softmax(-2)


def _jacobian(shares: Tensor, strength: Tensor) -> SoftmaxFraction:
    """(I + strength · S)⁻¹."""
    zero = shares.new_zeros(1, 1, 1, 1)
    return SoftmaxFraction(shares, zero + 1, zero, zero + 1, strength)


def _prox(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The prox less an offset, and that offset. Apart, they keep the softmax accurate."""
    start, offset = _softmax_root(u, strength)
    u = u - offset

    def newton_step(x: Tensor) -> Tensor:
        shares = _softmax(x)
        residual = torch.addcmul(x - u, strength, shares).flatten(1)
        return x - _jacobian(shares, strength).apply(residual).view_as(x)

    return polish(newton_step, start, 2), offset


@torch.no_grad()
def _softmax_root(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """Nearly the root of x + strength·softmax(x) = u, as x − max x and max x."""
    # With y = x − level this is y + eʸ = u − level and Σeʸ = strength. The sum is convex in the
    # level, so Newton's method climbs to the root from any level below it.
    total, one, eps = nonzero(strength), u.new_ones(1, 1), torch.finfo(u.dtype).eps
    level = u.logsumexp(-2, keepdim=True) - total - total.log()
    while True:
        y = exp_prox(u - level, one)
        pulls = y.exp()
        rise = (pulls.sum(-2, keepdim=True) - total) / (pulls / (1 + pulls)).sum(-2, keepdim=True)
        climbing = rise > eps**0.5 + 8 * eps * (level.abs() + total)
        if not climbing.any():
            break
        level = torch.where(climbing, level + rise, level)
    top = y.amax(-2, keepdim=True)
    idle = strength == 0
    return torch.where(idle, u, y - top), (level + top).masked_fill(idle, 0.0)
