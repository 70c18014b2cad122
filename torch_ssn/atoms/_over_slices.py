"""What the sums over a tensor's slices share."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, SCALAR, Frame, Input, Shape, describe
from ._common import Penalty
from ._l1 import weigh


class OverSlices(Penalty):
    """lam Σ wₛ f(xₛ) over the slices xₛ along `dim`; for None, the one slice is all of x.

    It works on views (B, before, length, after), in which a slice runs along the third axis.
    """

    parameters = {"lam": SCALAR}
    layout: tuple[int, int, int]

    def __init__(self, lam: Any, weights: Any, dim: int | None) -> None:
        super().__init__(lam)
        self.weights, self.dim = weights, None if dim is None else operator.index(dim)

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield from super().inputs(shape)
        if self.weights is not None:
            before, after = self._around(shape)
            yield describe("weights", self.weights, ENTRYWISE, before + after, is_data=False)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        before, after = self._around(shape)
        bound = super().bind(shape, frame)
        length = math.prod(shape) if self.dim is None else shape[self.dim]
        bound.layout = (math.prod(before), length, math.prod(after))
        if self.weights is not None:
            bound.weights = frame.flatten(self.weights, ENTRYWISE, before + after)
        return bound

    def tie(self, values: Tensor) -> Tensor:
        return self._spread(self._view(values).mean(-2, keepdim=True))

    def _around(self, shape: Shape) -> tuple[Shape, Shape]:
        if self.dim is None:
            return (), ()
        if not -len(shape) <= self.dim < len(shape):
            raise ValueError(f"dim is {self.dim}, but the argument has shape {shape}")
        axis = self.dim % len(shape)
        return shape[:axis], shape[axis + 1 :]

    def _view(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, (1, 1, 1) if v.shape[-1] == 1 else self.layout)

    def _per_slice(self, v: Tensor) -> Tensor:
        return v.unflatten(-1, (1 if v.shape[-1] == 1 else self.layout[0], 1, -1))

    def _spread(self, per_slice: Tensor) -> Tensor:
        return per_slice.expand(-1, *self.layout).flatten(1)

    def _penalty(self) -> Tensor:
        if torch.is_grad_enabled():
            return self._per_slice(weigh(self.lam, self.weights))
        return self.cached("penalty", lambda: self._per_slice(weigh(self.lam, self.weights)))

    def _threshold(self, step: Tensor) -> Tensor:
        return self._view(step)[:, :, :1] * self._penalty()

    def _total(self, values: Tensor) -> Tensor:
        return (self._penalty().nan_to_num(posinf=0.0) * values).flatten(1).sum(-1)
