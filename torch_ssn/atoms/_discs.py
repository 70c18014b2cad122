"""The ℓ∞ ball of a complex vector."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Shape, nonzero, safe_sqrt
from ..jacobians import Jacobian, Slices
from ._l2 import Ball


class Discs(Ball):
    """The set in which each consecutive pair of entries has a length of at most `radius`."""

    labels: Tensor

    def bind(self, shape: Shape, frame: Frame) -> Any:
        (size,) = shape
        labels = torch.arange(size, device=frame.device)[None] // 2
        return super().bind(shape, frame).replace(labels=labels)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        lengths = safe_sqrt(2 * self.tie(u.square()))
        inside, divisor = lengths < self.radius, nonzero(lengths)
        factor, layout = torch.where(inside, 1.0, self.radius / divisor), (u.shape[-1] // 2, 2, 1)
        return factor * u, Slices(factor, self.labels, layout, u / divisor, inside.to(u.dtype))

    def tie(self, values: Tensor) -> Tensor:
        if values.shape[-1] == 1:
            return values
        return values.unflatten(-1, (-1, 2)).mean(-1).repeat_interleave(2, -1)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.radius * w.unflatten(-1, (-1, 2)).norm(dim=-1), torch.zeros_like(w)
