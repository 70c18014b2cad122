"""The parallel-beam Radon transform."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Frame, Shape, is_tracked, is_transformed, real_input
from ._autograd import linear
from ._base import Symbol, frequencies
from ._imaging import ImageOperator
from ._pattern import Pattern
from ._sparse import BoundSparse, Sparse

_STORED_LIMIT = 1 << 23  # entries; the weights of a larger transform are computed in each product
_CHUNK = 1 << 19  # entries computed at a time


class _Geometry(NamedTuple):
    radians: Tensor
    height: int
    width: int

    @property
    def bins(self) -> int:
        """Enough to cover the diagonal; the width's parity puts the rays at 0° through pixels."""
        count = math.ceil(math.hypot(self.height - 1, self.width - 1)) + 3
        return count + (count - self.width) % 2

    def footprints(self, radians: Tensor) -> tuple[Tensor, Tensor]:
        """For each pixel, the two bins that it meets at each angle, and its weights in them.

        Interpolating linearly between the two pixels that a ray passes in each row (or column)
        gives each pixel a triangular footprint of area 1 and half-width max(|cos|, |sin|).
        """
        cos, sin = radians.cos(), radians.sin()
        up, right = (
            (torch.arange(n, device=cos.device, dtype=cos.dtype) - (n - 1) / 2).unsqueeze(-1)
            for n in (self.height, self.width)
        )
        position = ((self.bins - 1) / 2 - up * sin).unsqueeze(1) + right * cos
        below = position.floor()
        offset, reach = position - below, torch.maximum(cos.abs(), sin.abs())
        weights = [(reach - gap).clamp_min(0) / reach.square() for gap in (offset, 1 - offset)]
        first = below.long() + self.bins * torch.arange(len(radians), device=cos.device)
        bins = torch.stack([first, first + 1], -1)
        return bins.flatten(0, 1).flatten(1), torch.stack(weights, -1).flatten(0, 1).flatten(1)

    def chunks(self) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The length of the sinogram's piece and the footprints, for a few angles at a time."""
        for radians in self.radians.split(max(_CHUNK // (2 * self.height * self.width), 1)):
            yield len(radians) * self.bins, *self.footprints(radians)


class Radon(ImageOperator):
    """Line integrals over the last two axes, from (..., H, W) to (..., A, bins).

    Pixels and bins have unit width, and the detector covers the diagonal. Call it on images to
    simulate a measurement.

    Args:
        angles: In degrees, (A,). At 0° the rays run down the columns. They have no gradient, and
            the batch shares them.
    """

    geometry: _Geometry
    stored: Sparse | None
    _power = 1

    def __init__(self, angles: Any) -> None:
        self.angles = real_input(angles, "angles")
        if self.angles.ndim != 1 or not len(self.angles):
            raise ValueError(f"angles must have shape (A,), not {tuple(self.angles.shape)}")
        if isinstance(angles, Tensor) and not is_transformed() and is_tracked(angles):
            raise ValueError("Radon has no gradient in angles; detach them")

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2:
            raise ValueError(f"Radon needs two axes, but the variable has shape {shape}")
        return (*shape[:-2], len(self.angles), _Geometry(self.angles, *shape[-2:]).bins)

    def bind(self, shape: Shape, frame: Frame) -> Radon:
        bound = super().bind(shape, frame)
        geometry = _Geometry(frame.tensor(self.angles).deg2rad(), *shape[-2:])
        rays, pixels = math.prod(bound.out_shape[-2:]), math.prod(shape[-2:])
        stored = None
        if 2 * len(self.angles) * pixels <= _STORED_LIMIT:
            bins, weights = geometry.footprints(geometry.radians)
            starts = bins.shape[1] * torch.arange(pixels + 1, device=frame.device)
            stored = BoundSparse(Pattern(starts, bins.flatten(), rays), weights.view(1, -1), True)
        return bound.replace(angles=None, geometry=geometry, stored=stored)

    def forward(self, x: Tensor) -> Tensor:
        images = x.unflatten(-1, (-1, math.prod(self.shape[-2:])))
        if self.stored is not None:
            return self.stored.forward(images).flatten(-2)
        if is_transformed():
            return self._project(images).flatten(-2)
        return linear(images, self._project, self._back_project).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        sinograms = y.unflatten(-1, (-1, math.prod(self.out_shape[-2:])))
        if self.stored is not None:
            return self.stored.adjoint(sinograms).flatten(-2)
        if is_transformed():
            return self._back_project(sinograms).flatten(-2)
        return linear(sinograms, self._back_project, self._project).flatten(-2)

    @property
    def cost(self) -> float:
        return (80.0 if self.stored is None else 8.0) * self.out_shape[-2] * self.size[1]

    def squared(self, like: Tensor) -> Radon:
        stored = None if self.stored is None else self.stored.squared(like)
        return self.replace(stored=stored, _power=2)

    def symbol(self, like: Tensor) -> Symbol:
        """Each angle sees one line of frequencies, and the lines overlap near the origin."""
        waves = torch.hypot(*frequencies(self.shape, like)) * max(self.shape[-2:])
        return Symbol(1 + self.out_shape[-2] / (2 * waves).clamp_min(1), is_bound=False)

    def _project(self, images: Tensor) -> Tensor:
        pieces, lead = [], images.shape[:-1]
        for length, bins, weights in self.geometry.chunks():
            terms = (images.unsqueeze(-1) * weights**self._power).flatten(-2)
            index = bins.flatten().expand(terms.shape)
            pieces.append(images.new_zeros(*lead, length).scatter_add(-1, index, terms))
        return torch.cat(pieces, -1)

    def _back_project(self, sinograms: Tensor) -> Tensor:
        images, start = sinograms.new_zeros(()), 0
        for length, bins, weights in self.geometry.chunks():
            images = images + (sinograms[..., start + bins] * weights**self._power).sum(-1)
            start += length
        return images
