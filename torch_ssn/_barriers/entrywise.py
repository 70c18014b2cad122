"""Smoothed proxes of separable functions."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import join
from ..atoms._internal import without_huge
from ..jacobians import Diagonal, Jacobian
from .base import Barrier, Linearization


class BoxBarrier(Barrier):
    """The clamp with both kinks rounded. The two roundings cancel on an equality."""

    def __init__(self, lower: Tensor, upper: Tensor, size: int) -> None:
        lower, upper = without_huge(lower, upper)
        self.lower, self.upper, self.size = lower.expand(-1, size), upper.expand(-1, size), size

    @staticmethod
    def joined(boxes: list[BoxBarrier]) -> BoxBarrier:
        sizes = tuple(box.size for box in boxes)
        lower, upper = [box.lower for box in boxes], [box.upper for box in boxes]
        return BoxBarrier(join(lower, sizes), join(upper, sizes), sum(sizes))

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        width = step * (4 * mu)
        below, above = _rounding(u - self.lower, width)[1], _rounding(u - self.upper, width)[1]
        return u.clamp(self.lower, self.upper).add_(below.sub_(above), alpha=0.5)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        width, low, high = step * (4 * mu), u - self.lower, u - self.upper
        (low_root, below), (high_root, above) = _rounding(low, width), _rounding(high, width)
        value = u.clamp(self.lower, self.upper).add_(below - above, alpha=0.5)
        # Each kink's slope is ½ + ½ sign · (1 − rounding/root).
        low, high = low.sign_(), high.sign_()
        slope = (low - high).addcdiv_(high * above, high_root)
        slope.addcdiv_(low * below, low_root, value=-1)
        rate = (step / low_root).addcdiv_(step, high_root, value=-1)
        return Linearization(value, Diagonal(slope.mul_(0.5).clamp_(0, 1)), rate)

    def degree(self) -> Tensor:
        def count() -> Tensor:
            sides = self.lower.isfinite().long() + self.upper.isfinite()
            return (sides * (self.lower < self.upper)).sum(-1, keepdim=True)

        return self.cached("degree", count)

    def neutral(self, step: Tensor) -> Jacobian:
        return Diagonal(step * (self.lower < self.upper))

    def landmarks(self, zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lower, upper = (zeros + side.nan_to_num(0, 0, 0) for side in (self.lower, self.upper))
        return zeros.clamp(self.lower, self.upper), lower, upper


class EqualityBarrier(BoxBarrier):
    """A box of no width, in fewer operations."""

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return self.lower.expand_as(u)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        zeros = torch.zeros_like(u)
        return Linearization(self.prox(u, step, mu), Diagonal(zeros), zeros)


def _rounding(t: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """√(t² + width), and twice the height of (t + that)/2 above max(t, 0)."""
    root = torch.addcmul(width, t, t).rsqrt_().reciprocal_()  # `sqrt` is slow on infinities
    return root, width / t.abs().add_(root)


class AbsoluteBarrier(Barrier):
    """Σ penaltyᵢ|xᵢ| within bounds, as the sum of a negative and a positive part."""

    cost = 2.0

    def __init__(self, penalty: Tensor, lower: Tensor, upper: Tensor, size: int) -> None:
        pinned = penalty == math.inf
        self.penalty, self.size = penalty.masked_fill(pinned, 0.0), size
        lower, upper = torch.where(pinned, 0.0, lower), torch.where(pinned, 0.0, upper)
        self.whole = BoxBarrier(lower, upper, size)
        self.negative = BoxBarrier(lower.clamp_max(0), upper.clamp_max(0), size)
        self.positive = BoxBarrier(lower.clamp_min(0), upper.clamp_min(0), size)

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        reach = step * self.penalty
        return self.negative.prox(u + reach, step, mu) + self.positive.prox(u - reach, step, mu)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        reach = step * self.penalty
        a = self.negative.linearize(u + reach, step, mu)
        b = self.positive.linearize(u - reach, step, mu)
        slope = (a.jacobian.diagonal() + b.jacobian.diagonal()).clamp_max_(1)
        return Linearization(a.value + b.value, Diagonal(slope), a.rate + b.rate)

    def degree(self) -> Tensor:
        return self.negative.degree() + self.positive.degree()

    def neutral(self, step: Tensor) -> Jacobian:
        return self.whole.neutral(step)

    def landmarks(self, zeros: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.whole.landmarks(zeros)

    def slope(self, x: Tensor) -> Tensor:
        return self.penalty.expand_as(x)


class QuadraticBarrier(Barrier):
    """½ Σ curvatureᵢ xᵢ², which has no kink to round."""

    def __init__(self, curvature: Tensor, size: int) -> None:
        self.curvature, self.size = curvature, size

    def prox(self, u: Tensor, step: Tensor, mu: Tensor) -> Tensor:
        return u / (1 + step * self.curvature)

    def linearize(self, u: Tensor, step: Tensor, mu: Tensor) -> Linearization:
        slope = (1 + step * self.curvature).reciprocal()
        return Linearization(slope * u, Diagonal(slope), torch.zeros_like(u))

    def degree(self) -> float:
        return 0.0

    def slope(self, x: Tensor) -> Tensor:
        return self.curvature * x
