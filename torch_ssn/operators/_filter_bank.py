"""A convolutional dictionary: several maps of codes, filtered and summed into several channels."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from .._core import Frame, Shape, is_tracked, real_input
from ._base import Operator


class FilterBank(Operator):
    """x ↦ conv2d(x, filters, padding="same"), for `filters` (..., channels, codes, h, w).

    One matrix product gives the image of each tap, and shifts add those up. With few channels that
    is several times faster than `conv2d` on a CPU, and it lets each item have filters of its own.
    """

    parameters = {"filters": 4}

    # A bound copy has these in place of `filters`.
    taps: Tensor  # (B or 1, h · w · channels, codes)
    layout: Shape  # (h, w, channels)

    def __init__(self, filters: Any) -> None:
        self.filters = real_input(filters, "filters")
        if self.filters.ndim < 4 or 0 in self.filters.shape[-4:]:
            raise ValueError(
                "filters must have shape (..., channels, codes, h, w), "
                f"not {tuple(self.filters.shape)}"
            )

    def output_shape(self, shape: Shape) -> Shape:
        return self.filters.shape[-4], *shape[1:]

    def bind(self, shape: Shape, frame: Frame) -> FilterBank:
        bound = super().bind(shape, frame)
        taps = bound.filters.permute(0, 3, 4, 1, 2)
        return bound.replace(filters=None, taps=taps.flatten(1, 3), layout=tuple(taps.shape[1:4]))

    def forward(self, x: Tensor) -> Tensor:
        images = self.taps @ x.unflatten(-1, (self.shape[0], -1))
        images = images.view(*images.shape[:-2], *self.layout, *self.shape[1:])
        return _overlaid(_overlaid(images, -5, -2), -4, -1).flatten(-3)

    def adjoint(self, y: Tensor) -> Tensor:
        (h, w, _), (_, height, width) = self.layout, self.shape
        padded = pad(y.unflatten(-1, self.out_shape), (w // 2, (w - 1) // 2, h // 2, (h - 1) // 2))
        windows = padded.unfold(-2, height, 1).unfold(-2, width, 1)
        windows = windows.reshape(*y.shape[:-1], self.taps.shape[1], height * width)
        mirrored = self._mirrored() if is_tracked(self.taps) else self.cached("T", self._mirrored)
        return (mirrored @ windows).flatten(-2)

    @property
    def cost(self) -> float:
        return math.prod(self.layout) * math.prod(self.shape)

    def squared(self, like: Tensor) -> FilterBank:
        return self.cached("squared", lambda: self.replace(taps=self.taps.square()))

    def _mirrored(self) -> Tensor:
        """(B or 1, codes, channels · h · w), in the order of the adjoint's windows."""
        return self.taps.unflatten(1, self.layout).flip(1, 2).permute(0, 4, 3, 1, 2).flatten(2)


def _overlaid(images: Tensor, tap_axis: int, axis: int) -> Tensor:
    """The sum over `tap_axis`, each image moved along `axis` by its distance from the middle."""
    count, size = images.shape[tap_axis], images.shape[axis]
    middle = (count - 1) // 2
    total = images.select(tap_axis, middle).clone()
    for shift in range(max(-middle, 1 - size), min(count - middle, size)):
        if shift:
            length = size - abs(shift)
            moved = images.select(tap_axis, middle + shift).narrow(axis, max(shift, 0), length)
            total.narrow(axis, max(-shift, 0), length).add_(moved)
    return total
