"""Products of second-order cones."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._core import Frame, Shape, nonzero, whole_numbers
from ..jacobians import Jacobian, Segments
from ._barriers import Barrier, SecondOrderBarrier, centre_in_cones
from ._common import Indicator
from ._partition import Cones
from ._smoothing import Smoothable


class SOC(Indicator, Smoothable):
    """The cone of the points (t, z) with ‖z‖₂ ≤ t.

    Args:
        sizes: Integers that add up to the number of entries. Consecutive blocks of those sizes each
            lie in such a cone, t first. By default there is one cone.
    """

    cones: Cones

    def __init__(self, sizes: Any = None) -> None:
        self.sizes = None if sizes is None else whole_numbers(sizes, "sizes").reshape(1, -1)
        if self.sizes is not None and (self.sizes < 1).any():
            raise ValueError("sizes must all be at least 1")

    def bind(self, shape: Shape, frame: Frame) -> SOC:
        size = math.prod(shape)
        sizes = frame.tensor([[size]] if self.sizes is None else self.sizes, torch.long)
        if (total := sum(sizes[0].tolist())) != size:  # Python's integers do not overflow
            raise ValueError(f"sizes add up to {total}, but there are {size} entries")
        cones = Cones(torch.repeat_interleave(sizes[0])[None], sizes.shape[-1])
        return super().bind(shape, frame).replace(sizes=sizes, cones=cones)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        if self._mu is not None:
            return SOC.smooth_prox(self, u, step, self._mu)
        cones = self.cones
        x, factor, norms, beside = self._project(u)
        beside = cones.spread(beside.to(u.dtype))
        # Beside the cone, the projection follows the ray through x and ignores the normal there.
        ray = torch.where(cones.is_head, 1.0, u / cones.spread(nonzero(norms))) * beside * 0.5**0.5
        normal = torch.where(cones.is_head, -ray, ray)
        eigenvalues = torch.maximum(factor, beside), factor * (1 - beside)
        return x, Segments(factor, cones.labels, cones.count, (ray, normal), eigenvalues)

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._project(u)[0] if self._mu is None else SOC.linearize(self, u, step)[0]

    def smooth_prox(self, u: Tensor, step: Tensor, mu: Tensor) -> tuple[Tensor, Jacobian]:
        return centre_in_cones(u, step * mu, self.cones)

    def _barrier(self, like: Tensor) -> Barrier:
        return SecondOrderBarrier(self.cones)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self.recession(w)  # the cone is its own dual

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(d[:, :1]), self._project(d)[0]

    def tie(self, values: Tensor) -> Tensor:
        return self.cones.average(values)

    def _project(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The projection, the factor on each z, each ‖z‖, and the cones that u lies beside."""
        cones = self.cones
        heads = cones.heads(u)
        norms = cones.tail_norms(u)
        beside, upper = norms > heads.abs(), heads > 0
        middle = (heads + norms) / 2
        factor = cones.spread(torch.where(beside, middle / nonzero(norms), upper.to(u.dtype)))
        x = (factor * u).scatter(
            -1, cones.first.expand_as(heads), torch.where(beside, middle, heads * upper)
        )
        return x, factor, norms, beside
