"""The Euclidean norm and its ball."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import SCALAR, nonzero, real_input, safe_sqrt
from ..jacobians import Jacobian
from ._common import Indicator, Penalty, rank_one
from ._l1 import soft_threshold, survives


def shrinkage(norms: Tensor, threshold: Tensor) -> Tensor:
    """The factor max(1 − threshold/norm, 0) by which the prox of a norm scales its argument."""
    if not torch.is_grad_enabled():
        return (norms - threshold).relu_().div_(norms).nan_to_num_(0.0).maximum(threshold == 0)
    factor = soft_threshold(norms, threshold) / nonzero(norms)
    return factor.masked_fill((norms == 0) & (threshold == 0), 1.0)


def _norm(u: Tensor) -> Tensor:
    return safe_sqrt(u.square().sum(-1, keepdim=True))


class L2(Penalty):
    """lam ‖x‖₂, not squared. On a matrix or a tensor it is the Frobenius norm.

    Args:
        lam: The factor, not negative, (...).
    """

    parameters = {"lam": SCALAR}
    sign_symmetric = homogeneous = True

    def value(self, x: Tensor) -> Tensor:
        return (self.lam * _norm(x)).squeeze(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        norm, threshold = _norm(u), step * self.lam
        factor = shrinkage(norm, threshold)
        return factor * u, rank_one(factor, u / nonzero(norm), survives(norm, threshold))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return shrinkage(_norm(u), step * self.lam) * u


Frobenius = L2


class Ball(Indicator):
    """The points whose norm is at most `radius`."""

    parameters = {"radius": SCALAR}
    sign_symmetric = True

    def __init__(self, radius: Any = 1.0) -> None:
        self.radius = real_input(radius, "radius", nonnegative=True)


class L2Ball(Ball):
    """The set ‖x‖₂ ≤ radius.

    Args:
        radius: Not negative, (...).
    """

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        norm = _norm(u)
        inside, divisor = norm < self.radius, nonzero(norm)
        factor = torch.where(inside, 1.0, self.radius / divisor)
        return factor * u, rank_one(factor, u / divisor, inside)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.radius * torch.linalg.vector_norm(w, dim=-1, keepdim=True), torch.zeros_like(w)
