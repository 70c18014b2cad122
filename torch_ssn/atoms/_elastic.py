"""Bounds that may be violated at a price."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, Frame, Input, Shape, all_finite
from ..jacobians import Diagonal, Jacobian
from ._barriers import Barrier, ElasticBarrier, without_huge
from ._base import Atom, box_ray, box_support
from ._box import Box
from ._calculus import Wrapper


class Elastic(Wrapper):
    """Σ penaltyᵢ (max(lowerᵢ − xᵢ, 0) + max(xᵢ − upperᵢ, 0)). An infinite penalty is a wall.

    That is the box `atom` with the force of each entry capped, so it is smoothed as the box is.
    Sides that have crossed are swapped, and cost the `overlap` between them.
    """

    parameters = {"penalty": ENTRYWISE}
    separable, indicator = True, False
    atom: Box
    overlap: Tensor

    def __init__(self, box: Box, penalty: Any) -> None:
        self.atom, self.penalty, self.finite = box, penalty, all_finite(penalty)

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield from self.atom.inputs(shape)
        yield from super().inputs(shape)

    def bind(self, shape: Shape, frame: Frame) -> Elastic:
        bound, box = super().bind(shape, frame), self.atom.bind(shape, frame)
        lower, upper = box.lower, box.upper
        swaps = (lower > upper) & (lower - upper).isfinite() & bound.penalty.isfinite()
        box = box.replace(lower=upper.where(swaps, lower), upper=lower.where(swaps, upper))
        return bound.replace(atom=box, overlap=torch.where(swaps, lower - upper, 0.0))

    def value(self, x: Tensor) -> Tensor:
        violation = (self.atom.lower - x).relu() + (x - self.atom.upper).relu() + self.overlap
        return (self._price() * violation).sum(-1)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        held, jacobian = self.atom.linearize(u, step)
        x, is_capped = self._capped(u, held, step)
        return x, Diagonal(torch.where(is_capped, 1.0, jacobian.diagonal()))

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        return self._capped(u, self.atom.prox(u, step), step)[0]

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        """Of the box, whose sides are the data that set the scale."""
        return self.atom.nearest_to_origin(zeros)

    def _barrier(self, like: Tensor) -> Barrier:
        return ElasticBarrier(self.atom.lower, self.atom.upper, self.penalty, math.prod(self.shape))

    def _domain(self) -> Box:
        is_soft, box = self.penalty.isfinite(), self.atom
        lower, upper = box.lower.where(~is_soft, -math.inf), box.upper.where(~is_soft, math.inf)
        return box.replace(lower=lower, upper=upper)

    def _recession_function(self) -> Atom:
        sides = without_huge(self.atom.lower, self.atom.upper)
        lower, upper = (side.where(side.isinf(), 0.0) for side in sides)
        box = self.atom.replace(lower=lower, upper=upper)
        return self.replace(atom=box, overlap=torch.zeros_like(self.overlap))

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        walls = self._domain()
        return box_support(w, walls.lower, walls.upper)

    def recession(self, d: Tensor) -> tuple[Tensor, Tensor]:
        walls = self._domain()
        ray = box_ray(d, walls.lower, walls.upper)
        return self._price() * (ray - box_ray(ray, self.atom.lower, self.atom.upper)).abs(), ray

    def _price(self) -> Tensor:
        return self.penalty.masked_fill(self.penalty.isinf(), 0.0)

    def _capped(self, u: Tensor, held: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The move from u to `held`, cut short where the penalty gives way, and those entries."""
        reach, move = step * self._price(), held - u
        is_capped = ((move.abs() > reach) | (reach == 0)) & self.penalty.isfinite()
        return torch.where(is_capped, u + move.sign() * reach, held), is_capped
