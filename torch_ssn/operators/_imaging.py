"""What the operators on images share."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._core import MATRIX, Frame, describe, real_input
from ._base import Operator


class ImageOperator(Operator):
    """An operator on the last two axes."""

    def __call__(self, images: Any) -> Tensor:
        """The operator applied to `images`, (..., H, W), as for simulating a measurement."""
        images = real_input(images, "images")
        shape = tuple(images.shape[-2:])
        frame = Frame.of([describe("images", images, MATRIX, shape), *self.inputs(shape)])
        bound = self.bind(shape, frame)
        flat = frame.flatten(images, MATRIX).flatten(1).expand(frame.batch_size, -1)
        if frame.batch_size == 0:  # which the FFT refuses; the sum keeps the gradients, as zeros
            total = sum(tensor[:0].sum() for tensor in (flat, *bound.tensors()))
            result = flat.new_zeros(0) + total
        else:
            result = bound.forward(flat)
        return result.reshape(frame.batch_shape + bound.out_shape).to(frame.result_dtype)
