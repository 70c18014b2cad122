"""Finite differences."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Shape, integer_input
from ._base import Entries, Operator, Symbol, frequencies


class _Differences(Operator):
    """Each row is x[later] + sign · x[earlier], or zero."""

    _sign = -1.0

    @property
    def cost(self) -> float:
        return 4.0 * self.size[0]

    def squared(self, like: Tensor) -> Operator:
        return self.replace(_sign=1.0)

    def _along(self, x: Tensor, dim: int) -> Tensor:
        count = x.shape[dim] - 1
        return torch.add(x.narrow(dim, 1, count), x.narrow(dim, 0, count), alpha=self._sign)

    def _adjoint_along(self, y: Tensor, dim: int) -> Tensor:
        padded, count = _pad(y, dim, 1, 1), y.shape[dim] + 1
        return padded.narrow(dim, 0, count).add(padded.narrow(dim, 1, count), alpha=self._sign)

    def _entries_along(self, rows: Tensor, dim: int, like: Tensor) -> Entries:
        """`rows` has the row of each difference along `dim`."""
        index = torch.arange(self.size[1], device=like.device).view(self.shape)
        ends = [index.narrow(dim, start, self.shape[dim] - 1).flatten() for start in (1, 0)]
        values = like.new_ones(2, rows.numel())
        values[1] = self._sign
        return Entries(rows.flatten().repeat(2), torch.cat(ends), values.view(1, -1))


class Difference(_Differences):
    """x ↦ torch.diff(x, dim=dim), which is one shorter along `dim`.

    Args:
        dim: An axis of one item, counted without the batch.
    """

    def __init__(self, dim: int = -1) -> None:
        self.dim = integer_input(dim, "dim", minimum=-64)

    def output_shape(self, shape: Shape) -> Shape:
        if not -len(shape) <= self.dim < len(shape):
            raise ValueError(f"Difference has dim={self.dim}, but the variable has shape {shape}")
        axis = self.dim % len(shape)
        return (*shape[:axis], shape[axis] - 1, *shape[axis + 1 :])

    @property
    def _axis(self) -> int:
        return self.dim % len(self.shape) - len(self.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._along(x.unflatten(-1, self.shape), self._axis).flatten(x.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint_along(y.unflatten(-1, self.out_shape), self._axis).flatten(y.ndim - 1)

    def entries(self, like: Tensor) -> Entries:
        return self._entries_along(torch.arange(self.size[0], device=like.device), self._axis, like)


class Gradient2D(_Differences):
    """Forward differences down and across the last two axes, zero at the far edge.

    The result has shape (2, *shape).
    """

    def output_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2:
            raise ValueError(f"Gradient2D needs two axes, but the variable has shape {shape}")
        return (2, *shape)

    def forward(self, x: Tensor) -> Tensor:
        image = x.unflatten(-1, self.shape)
        parts = [_pad(self._along(image, dim), dim, 0, 1) for dim in (-2, -1)]
        return torch.stack(parts, x.ndim - 1).flatten(x.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        down, across = y.unflatten(-1, self.out_shape).unbind(y.ndim - 1)
        image = self._adjoint_along(down[..., :-1, :], -2)
        return (image + self._adjoint_along(across[..., :-1], -1)).flatten(y.ndim - 1)

    def symbol(self, like: Tensor) -> Symbol:
        """That of the differences that wrap around."""
        down, across = (4 * (torch.pi * f).sin().square() for f in frequencies(self.shape, like))
        return Symbol(down + across, is_bound=True)

    def entries(self, like: Tensor) -> Entries:
        rows = torch.arange(self.size[0], device=like.device).view(self.out_shape)
        down = self._entries_along(rows[0, ..., :-1, :], -2, like)
        across = self._entries_along(rows[1, ..., :-1], -1, like)
        return Entries(*(torch.cat(pair, -1) for pair in zip(down, across)))


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, 0) * (-dim - 1) + (before, after))
