"""The form that the log-det barrier leads to."""

from __future__ import annotations

from torch import Tensor

from .._core import svd
from ._base import Jacobian, ScalarFunction
from ._diagonal import Diagonal
from ._symmetric import SymmetricSpectral


class Congruence(Jacobian):
    """H ↦ X sym(H) X on C blocks, for X = RRᵀ with the `root` R, (B, C, n, n)."""

    def __init__(self, root: Tensor) -> None:
        self.root = root

    @property
    def matrices(self) -> Tensor:
        return self.cached("X", lambda: self.root @ self.root.mT)

    def apply(self, v: Tensor) -> Tensor:
        # The skew part goes first: its image could be far larger than the result.
        matrix = v.unflatten(-1, self.root.shape[1:])
        matrix = matrix + matrix.mT
        if v.ndim > 2:
            image = self.matrices @ matrix @ self.matrices
        else:  # through the root, rounding does not spill from the large weights to the small
            image = self.root @ (self.root.mT @ matrix @ self.root) @ self.root.mT
        return (image + image.mT).mul_(0.25).flatten(-3)

    def map(self, function: ScalarFunction) -> Jacobian:
        basis, singular, _ = svd(self.root.nan_to_num(0, 0, 0))
        values = singular.square()
        weights, inner = values.unsqueeze(-1) * values.unsqueeze(-2), values.square().flatten(1)
        return SymmetricSpectral(basis, weights, Diagonal(inner)).map(function)

    def scaled(self, step: Tensor) -> Congruence:
        return Congruence(self.root * step[:, :: self.root.shape[-1] ** 2, None, None] ** 0.25)

    def diagonal(self) -> Tensor:
        entries = self.matrices.diagonal(dim1=-2, dim2=-1)
        return (entries.unsqueeze(-1) * entries.unsqueeze(-2)).flatten(1)

    @property
    def cost(self) -> float:
        return 4.0 + self.root.shape[-1] / 3
