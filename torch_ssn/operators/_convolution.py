"""Two-dimensional convolution."""

from __future__ import annotations

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._core import MATRIX, Frame, Shape, is_tracked, real_input
from ._base import Symbol
from ._imaging import ImageOperator

_BOUNDARIES = ("circular", "zero", "reflect")
_EDGE_LEAK = 0.03  # of the largest gain: what an edge spreads to all frequencies


class Convolution(ImageOperator):
    """Convolution of the last two axes. The result has the argument's shape.

    Call it on images, (..., H, W), to simulate a measurement.

    Args:
        kernel: (..., h, w), centred at (h // 2, w // 2).
        boundary: Beyond its edge the image repeats ("circular"), is zero ("zero"), or is mirrored
            as by `torch.nn.functional.pad` ("reflect").
    """

    parameters = {"kernel": MATRIX}
    period: Shape  # every boundary is a circular convolution of this size, cropped

    def __init__(self, kernel: Any, boundary: str = "circular") -> None:
        self.kernel, self.boundary = real_input(kernel, "kernel"), boundary
        if self.kernel.ndim < 2 or 0 in self.kernel.shape[-2:]:
            raise ValueError(f"kernel must have shape (..., h, w), not {tuple(self.kernel.shape)}")
        if boundary not in _BOUNDARIES:
            raise ValueError(f"boundary must be one of {_BOUNDARIES}, not {boundary!r}")

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2:
            raise ValueError(f"Convolution needs two axes, but the variable has shape {shape}")
        taps = tuple(self.kernel.shape[-2:])
        if self.boundary != "zero" and any(k > n for k, n in zip(taps, shape[-2:])):
            raise ValueError(f"kernel is {taps}, larger than the image, which is {shape[-2:]}")
        return shape

    def bind(self, shape: Shape, frame: Frame) -> Convolution:
        bound = super().bind(shape, frame)
        bound.period = shape[-2:]
        if self.boundary != "circular":
            extents = zip(shape[-2:], self.kernel.shape[-2:])
            bound.period = tuple(next_fast_len(n + k - 1, real=True) for n, k in extents)
        return bound

    def forward(self, x: Tensor) -> Tensor:
        image = x.unflatten(-1, (-1, *self.shape[-2:]))
        if self.boundary == "reflect":
            image = image[..., self._mirror(-2), :][..., self._mirror(-1)]
        return self._crop(self._circular(image, conjugate=False))

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._circular(y.unflatten(-1, (-1, *self.shape[-2:])), conjugate=True)
        if self.boundary == "reflect":
            for dim in (-2, -1):
                folded = torch.zeros_like(image.narrow(dim, 0, self.shape[dim]))
                image = folded.index_add(dim, self._mirror(dim), image)
        return self._crop(image)

    @property
    def cost(self) -> float:
        area = math.prod(self.period)
        return 4.0 * math.prod(self.shape[:-2]) * area * math.log2(2 * area)

    def squared(self, like: Tensor) -> Convolution:
        """With "reflect", only an estimate near the edges, where several taps share an entry."""
        return self.cached("squared", lambda: self.replace(kernel=self.kernel.square()))

    def symbol(self, like: Tensor) -> Symbol:
        gains = _spectrum(self.kernel, self.shape[-2:]).abs().square()
        if self.boundary == "circular":
            return Symbol(gains, is_bound=True)
        leak = _EDGE_LEAK * self.kernel.abs().sum((-2, -1), keepdim=True).square()
        return Symbol(gains + torch.where(leak > 0, leak, 1.0), is_bound=False)

    def _circular(self, image: Tensor, conjugate: bool) -> Tensor:
        def response() -> Tensor:
            (h, w), (height, width) = self.kernel.shape[-2:], self.period
            padded = torch.nn.functional.pad(self.kernel, (0, width - w, 0, height - h))
            spectrum = torch.fft.rfft2(padded.roll((-(h // 2), -(w // 2)), (-2, -1))).unsqueeze(1)
            return spectrum.conj().resolve_conj() if conjugate else spectrum

        key = "correlation" if conjugate else "convolution"
        factor = response() if is_tracked(self.kernel) else self.cached(key, response)
        return torch.fft.irfft2(_spectrum(image, self.period) * factor, s=self.period)

    def _crop(self, image: Tensor) -> Tensor:
        return image[..., : self.shape[-2], : self.shape[-1]].flatten(-3)

    def _mirror(self, dim: int) -> Tensor:
        """The pixel seen at each place of one period, whose end is the margin before the image."""
        n, period = self.shape[dim], self.period[dim]
        place = torch.arange(period, device=self.kernel.device)
        beyond = (n - 1 - (place - (n - 1)).abs()).abs()
        index = torch.where(place < n + self.kernel.shape[dim] // 2, beyond, period - place)
        return index.clamp_max(n - 1)


def _spectrum(image: Tensor, period: Shape) -> Tensor:
    """Older versions of torch refuse an expanded tensor, whose strides hold a 0."""
    return torch.fft.rfft2(image.contiguous(), s=period)
