"""Entrywise bounds."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, clip, real_input
from ..jacobians import Diagonal, Jacobian
from ._barriers import Barrier, BoxBarrier, centre_in_box
from ._base import box_ray, box_support
from ._smoothing import Smoothable


class Box(Smoothable):
    """The set lower ≤ x ≤ upper. The two may be equal.

    Args:
        lower: Broadcasts to (..., *shape). None or −inf is no bound.
        upper: Broadcasts to (..., *shape). None or inf is no bound.
    """

    parameters = {"lower": ENTRYWISE, "upper": ENTRYWISE}
    separable = indicator = True
    finite = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.lower = real_input(-math.inf if lower is None else lower, "lower", allow_inf=True)
        self.upper = real_input(math.inf if upper is None else upper, "upper", allow_inf=True)

    def value(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        if self._mu is not None:
            return Box.smooth_prox(self, u, step, self._mu)
        return self.prox(u, step), Diagonal(((u > self.lower) & (u < self.upper)).to(u.dtype))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        if self._mu is not None:
            return Box.smooth_prox(self, u, step, self._mu)[0]
        return clip(u, self.lower, self.upper)

    def as_box(self) -> tuple[Tensor, Tensor] | None:
        return (self.lower, self.upper) if self._mu is None else None

    def smooth_prox(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        return centre_in_box(u, step * mu, self.lower, self.upper)

    def _barrier(self, like: Tensor) -> Barrier | None:
        return BoxBarrier(self.lower, self.upper, math.prod(self.shape))

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return box_support(w, self.lower, self.upper)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), box_ray(d, self.lower, self.upper)


class Nonnegative(Box):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)
