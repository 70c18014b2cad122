"""The form that the log-det barrier leads to."""

from __future__ import annotations

from torch import Tensor

from ._base import Jacobian, ScalarFunction
from ._diagonal import Diagonal
from ._symmetric import SymmetricSpectral


class Congruence(Jacobian):
    """H ↦ X sym(H) X on C blocks, for X = U diag(values) Uᵀ with `basis` U, (B, C, n, n)."""

    def __init__(self, basis: Tensor, values: Tensor) -> None:
        self.basis, self.values = basis, values

    @property
    def matrices(self) -> Tensor:
        return self.cached("X", lambda: (self.basis * self.values.unsqueeze(-2)) @ self.basis.mT)

    def apply(self, v: Tensor) -> Tensor:
        # The skew part goes first: its image could be far larger than the result.
        matrix = v.unflatten(-1, self.basis.shape[1:])
        matrix = matrix + matrix.mT
        if v.ndim > 2:
            image = self.matrices @ matrix @ self.matrices
        else:  # in the eigenbasis, rounding does not spill from the large weights to the small
            rotated = self.basis.mT @ matrix @ self.basis
            image = self.basis @ (self._weights() * rotated) @ self.basis.mT
        return (image + image.mT).mul_(0.25).flatten(-3)

    def map(self, function: ScalarFunction) -> Jacobian:
        inner = Diagonal(self.values.square().flatten(1))
        return SymmetricSpectral(self.basis, self._weights(), inner).map(function)

    def scaled(self, step: Tensor) -> Congruence:
        per_block = step[:, :: self.basis.shape[-1] ** 2].unsqueeze(-1)
        return Congruence(self.basis, self.values * per_block.sqrt())

    def diagonal(self) -> Tensor:
        entries = self.matrices.diagonal(dim1=-2, dim2=-1)
        return (entries.unsqueeze(-1) * entries.unsqueeze(-2)).flatten(1)

    @property
    def cost(self) -> float:
        return 4.0 + self.basis.shape[-1] / 3

    def _weights(self) -> Tensor:
        return self.values.unsqueeze(-1) * self.values.unsqueeze(-2)
