"""Operators on top of each other."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from .._core import Frame, Input, Shape
from ._convert import as_operator
from ._grid import Grid


class Stack(Grid):
    """x ↦ the flattened images of x under `ops`, joined into one vector, (m₁ + m₂ + …,).

    Args:
        ops: Operators, matrices (..., mᵢ, n), or None for the identity.
    """

    def __init__(self, ops: Iterable[Any]) -> None:
        if not isinstance(ops, Iterable) or hasattr(ops, "shape"):
            raise TypeError(f"ops must be a list of operators, not {type(ops).__name__}")
        self.blocks = tuple(as_operator(op, f"ops[{k}]") for k, op in enumerate(ops))
        if not self.blocks:
            raise ValueError("ops is empty; Stack needs at least one operator")

    def inputs(self, shape: Shape) -> Iterator[Input]:
        for op in self.blocks:
            yield from op.inputs(shape)

    def output_shape(self, shape: Shape) -> Shape:
        return (sum(math.prod(op.output_shape(shape)) for op in self.blocks),)

    def bind(self, shape: Shape, frame: Frame) -> Any:
        blocks = tuple(op.bind(shape, frame) for op in self.blocks)
        places = tuple((row, 0) for row in range(len(blocks)))
        heights = tuple(op.size[0] for op in blocks)
        return Grid(blocks, places, heights, (math.prod(shape),)).replace(shape=shape)
