"""What the solver asks of a linear map."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import Frame, Parametrized, Shape, dot, random_like, scatter_sum


class Entries(NamedTuple):
    """A sparse matrix by coordinates; repeated ones add up."""

    rows: Tensor  # (nnz,)
    columns: Tensor  # (nnz,)
    values: Tensor  # (B, nnz) or (1, nnz)

    def coalesced(self, width: int) -> Entries:
        """Sorted by rows, without repeats, for a matrix of `width` columns."""
        keys, places = torch.unique(self.rows * width + self.columns, return_inverse=True)
        values = self.values.new_zeros(len(self.values), len(keys)).index_add(
            -1, places, self.values
        )
        return Entries(keys // width, keys % width, values)


class Symbol(NamedTuple):
    """A circular convolution of the last two axes, by its eigenvalues in the order of `rfft2`."""

    values: Tensor  # (B or 1, H, W // 2 + 1)
    is_bound: bool  # it is at least KᵀK; otherwise it is positive, and only its shape counts


def frequencies(shape: Shape, like: Tensor) -> tuple[Tensor, Tensor]:
    """Cycles per pixel down and across, which broadcast to the values of a `Symbol`."""
    down = torch.fft.fftfreq(shape[-2], dtype=like.dtype, device=like.device)
    return down.view(1, -1, 1), torch.fft.rfftfreq(shape[-1], dtype=like.dtype, device=like.device)


class Operator(Parametrized, ABC):
    """A batch of linear maps K from ℝⁿ to ℝᵐ.

    A subclass writes `output_shape`, `forward` and `adjoint`. All but the first run on a bound
    copy and take flat vectors, as do the optional methods. `forward` and `adjoint` are
    differentiable, in the vector and in the parameters.
    """

    _holds_data = True
    out_shape: Shape

    @abstractmethod
    def output_shape(self, shape: Shape) -> Shape:
        """The shape of Kx for one x of shape `shape`; a ValueError if K cannot take it."""

    def bind(self, shape: Shape, frame: Frame) -> Any:
        bound = super().bind(shape, frame)
        bound.out_shape = self.output_shape(shape)
        return bound

    @property
    def size(self) -> tuple[int, int]:
        """(m, n)."""
        return math.prod(self.out_shape), math.prod(self.shape)

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Kx, (..., B, m), for `x` of shape (..., B, n)."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Kᵀy, (..., B, n), for `y` of shape (..., B, m)."""

    @property
    def cost(self) -> float:
        """Rough multiplications in one product."""
        return 20.0 * sum(self.size)

    def squared(self, like: Tensor) -> Operator:
        """The operator whose entries are the squares of these, for scaling and preconditioning.

        `like` is any (B, ·) tensor of the solve. The default has the mean square in every entry.
        """
        return _Constant.probing(self, like)

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        """The columns at `index`, (B, k) or (1, k), as the rows of a new (B or 1, k, m) tensor."""
        index = index.expand(len(like), -1).T.unsqueeze(-1)
        units = like.new_zeros(*index.shape[:2], self.size[1]).scatter_(-1, index, 1.0)
        return self.forward(units).transpose(0, 1)

    def to_dense(self, like: Tensor) -> Tensor:
        """The matrix, (B, m, n) or (1, m, n)."""
        every = torch.arange(self.size[1], device=like.device)[None]
        return self.columns(every, like[: self.batch_size()]).mT

    def diagonal(self, like: Tensor) -> Tensor:
        """The diagonal of a square operator; its mean, estimated, if the entries are unknown."""
        n, entries = self.size[1], self.entries(like)
        if entries is None:
            probe = random_like(like, n).sign()
            return (dot(probe, self.forward(probe)) / n).expand(-1, n)
        return scatter_sum(
            entries.values * (entries.rows == entries.columns), entries.rows[None], n
        )

    def symbol(self, like: Tensor) -> Symbol | None:
        """For an operator on images, a convolution that resembles KᵀK."""
        return None

    def restrict(self, index: Tensor) -> Operator | None:
        """The operator of the sorted columns `index` alone, where that is cheaper to apply."""
        return None

    def entries(self, like: Tensor) -> Entries | None:
        """The nonzero entries, if K is an explicit matrix."""
        return None

    @property
    def is_selection(self) -> bool:
        """Whether no row has two entries, so that Kᵀdiag(d)K is diagonal."""
        return False

    @property
    def is_dense(self) -> bool:
        """Whether most entries are stored, so that a sparse factorisation cannot pay."""
        return False

    @property
    def is_narrow(self) -> bool:
        """Whether it is stored in float32, and multiplies a float32 vector faster than another."""
        return False


class _Constant(Operator):
    """The same number in every entry."""

    def __init__(self, entry: Tensor, shape: Shape, out_shape: Shape) -> None:
        self.entry, self.shape, self.out_shape = entry, shape, out_shape

    @staticmethod
    def probing(operator: Operator, like: Tensor) -> _Constant:
        m, n = operator.size
        image = operator.forward(random_like(like, n).sign())
        entry = image.square().sum(-1, keepdim=True) / (m * n)
        return _Constant(entry, operator.shape, operator.out_shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.out_shape

    def forward(self, x: Tensor) -> Tensor:
        total = self.entry * x.sum(-1, keepdim=True)
        return total.expand(*total.shape[:-1], self.size[0])

    def adjoint(self, y: Tensor) -> Tensor:
        total = self.entry * y.sum(-1, keepdim=True)
        return total.expand(*total.shape[:-1], self.size[1])
