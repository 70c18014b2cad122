"""The one form that the solver sees: min p(x) + g(Kx) + ⟨c, x⟩ + ½⟨x, Qx⟩ over flat vectors."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import Batched, dot, split
from ..atoms import Atom
from ..atoms._internal import parts_of
from ..operators import Operator

_LARGE, _SPARSE = 1e6, 0.03  # entries of K; the share of its columns that is worth picking out


@dataclass(eq=False)
class Model(Batched):
    p: Atom
    g: Atom
    K: Operator
    c: Tensor | None
    Q: Operator | None
    linear_solver: str = "auto"

    def objective(self, x: Tensor, z: Tensor, image: Tensor | None = None) -> Tensor:
        """The value at x, where `image` is Kx. Terms with a domain use its stand-in z."""
        image = self.K.forward(x) if image is None else image
        parts, sizes = parts_of(self.g)
        total = self.p.value(x)
        for part, exact, feasible in zip(parts, split(image, sizes), split(z, sizes)):
            if not part.indicator:
                total = total + part.value(exact if part.finite else feasible)
        if self.c is not None:
            total = total + dot(self.c, x).squeeze(-1)
        if self.Q is not None:
            total = total + dot(x, self.Q.forward(x)).squeeze(-1) / 2
        return total

    def sparse_image(self, x: Tensor) -> Tensor:
        """Kx, without reading the columns of a large K that x leaves out. Not for autograd."""
        if self.K.is_dense and self.K.cost >= _LARGE:
            index = x.any(0).nonzero().squeeze(-1)
            if 0 < len(index) <= _SPARSE * x.shape[-1] and (K := self.K.restrict(index)):
                return K.forward(x[:, index])
        return self.K.forward(x)

    def pull(self, y: Tensor, v: Tensor | None) -> Tensor:
        """Kᵀy − Qv − c, which is a subgradient of p at the solution."""
        pull = self.K.adjoint(y)
        if self.Q is not None and v is not None:
            pull = pull - self.Q.forward(v)
        return pull if self.c is None else pull - self.c

    def zeros(self, like: Tensor) -> Iterate:
        m, n = self.K.size
        rows = like.new_zeros(len(like), m)
        return Iterate(like.new_zeros(len(like), n), rows, rows)


@dataclass(eq=False)
class Iterate(Batched):
    """A primal-dual estimate: z stands for Kx, and −y is a subgradient of g at z."""

    x: Tensor
    y: Tensor
    z: Tensor

    def where(self, condition: Tensor, other: Iterate) -> Iterate:
        """These items where `condition`, (B, 1), holds, and those of `other` elsewhere."""
        pairs = zip(self.tensors(), other.tensors())
        return Iterate(*(torch.where(condition, mine, theirs) for mine, theirs in pairs))
