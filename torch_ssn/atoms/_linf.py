"""The ℓ∞ norm, its ball, and the ball of its dual norm."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import SCALAR, clip, largest
from ..jacobians import Diagonal, Jacobian
from ._common import Penalty, rank_one, signs_of, unit
from ._l2 import Ball
from ._simplex import project_simplex


def project_l1_ball(u: Tensor, radius: Tensor, dim: int = -1) -> tuple[Tensor, Tensor, Tensor]:
    """The projection along `dim`; and its Jacobian diag(free) − normal normalᵀ, as free, normal."""
    signs = signs_of(u)
    magnitudes = signs * u
    inside = magnitudes.sum(dim, keepdim=True) < radius
    projected, free = project_simplex(magnitudes, torch.where(inside, 0.0, radius), dim)
    return torch.where(inside, u, signs * projected), free | inside, unit(signs * free, dim)


class Linf(Penalty):
    """lam · max |xᵢ|.

    Args:
        lam: The factor, not negative, (...).
    """

    parameters = {"lam": SCALAR}
    sign_symmetric = homogeneous = True

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * x.abs().amax(-1, keepdim=True)).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        excess, clipped, direction = project_l1_ball(u, step * self.lam)
        return u - excess, rank_one(~clipped, direction, 1.0)


class L1Ball(Ball):
    """The set ‖x‖₁ ≤ radius.

    Args:
        radius: Not negative, (...).
    """

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, free, normal = project_l1_ball(u, self.radius)
        return x, rank_one(free, normal, 0.0)

    def restrict(self, index: Tensor) -> L1Ball:
        return self.replace(shape=(len(index),))

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.radius * largest(w), torch.zeros_like(w)


class LinfBall(Ball):
    """The set |xᵢ| ≤ radius.

    Args:
        radius: Not negative, (...).
    """

    separable = True

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        return self.prox(u, step), Diagonal((u.abs() < self.radius).to(u.dtype))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return clip(u, -self.radius, self.radius)

    def as_box(self) -> tuple[Tensor, Tensor]:
        return -self.radius, self.radius
