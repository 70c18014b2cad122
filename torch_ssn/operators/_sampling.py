"""Picking entries."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Frame, Shape, as_array, gather
from ._base import Entries, Operator


class _Places(NamedTuple):
    """Keeps the indices, which have no batch axis, out of the operator's tensors."""

    flat: Tensor


class Sampling(Operator):
    """x ↦ its k chosen entries, of shape (k,).

    Args:
        where: A boolean mask, for x[where], or a vector of indices, for x.flatten()[where]. The
            whole batch shares it. For a mask per item, use `Diagonal(mask)`.
    """

    places: _Places

    def __init__(self, where: Any) -> None:
        where = as_array(where, "where")
        self.where: Any = where if isinstance(where, Tensor) else torch.from_numpy(where.copy())
        is_index = self.where.ndim == 1 and not (self.where.is_floating_point() and len(where))
        if self.where.dtype != torch.bool and not is_index:
            raise TypeError(
                "where must be a boolean mask or a vector of integers, not "
                f"{self.where.dtype} of shape {tuple(where.shape)}"
            )

    def _flat(self, shape: Shape) -> Tensor:
        where, n = self.where, math.prod(shape)
        if where.dtype != torch.bool:
            where = where.long()
            if bool(((where < -n) | (where >= n)).any()):
                raise ValueError(f"where has indices outside a variable of {n} entries")
            return where % n
        try:
            return where.expand(shape).flatten().nonzero().squeeze(-1)
        except RuntimeError:
            raise ValueError(
                f"where has shape {tuple(where.shape)}, which does not broadcast to the "
                f"variable's {shape}; for a mask per item, use Diagonal(mask)"
            ) from None

    def output_shape(self, shape: Shape) -> Shape:
        return (len(self._flat(shape)),)

    def bind(self, shape: Shape, frame: Frame) -> Sampling:
        places = _Places(frame.tensor(self._flat(shape), torch.long))
        return self.replace(where=None, places=places, shape=shape, out_shape=(len(places.flat),))

    def forward(self, x: Tensor) -> Tensor:
        return gather(x, self.places.flat.unsqueeze(0))

    def adjoint(self, y: Tensor) -> Tensor:
        total = y.new_zeros(*y.shape[:-1], self.size[1])
        return total.scatter_add(-1, self.places.flat.expand(y.shape), y)

    @property
    def cost(self) -> float:
        return sum(self.size)

    @property
    def is_selection(self) -> bool:
        return True

    def squared(self, like: Tensor) -> Sampling:
        return self

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        return (index.unsqueeze(-1) == self.places.flat).to(like.dtype)

    def entries(self, like: Tensor) -> Entries:
        rows = torch.arange(self.size[0], device=like.device)
        return Entries(rows, self.places.flat, like.new_ones(1, len(rows)))
