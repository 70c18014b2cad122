"""Entrywise scaling."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core import ENTRYWISE, Input, Shape, describe, real_input
from ._base import Entries, Operator


class Diagonal(Operator):
    """x ↦ values ∘ x, of x's shape.

    Args:
        values: Broadcasts to (..., *shape).
        name: What error messages call the values.
    """

    parameters = {"values": ENTRYWISE}

    def __init__(self, values: Any, *, name: str = "values") -> None:
        self.values, self.name = real_input(values, name), name

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield describe(self.name, self.values, ENTRYWISE, shape)

    def output_shape(self, shape: Shape) -> Shape:
        return shape

    def forward(self, x: Tensor) -> Tensor:
        return self.values * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.values * y

    @property
    def cost(self) -> float:
        return self.size[0]

    @property
    def is_selection(self) -> bool:
        return True

    def squared(self, like: Tensor) -> Diagonal:
        return self.replace(values=self.values.square())

    def entries(self, like: Tensor) -> Entries:
        index = torch.arange(self.size[0], device=like.device)
        return Entries(index, index, self.values.expand(-1, len(index)))
