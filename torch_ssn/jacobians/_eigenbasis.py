"""Jacobians with no structure to exploit."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import eigh
from ._base import Jacobian, ScalarFunction


class Eigenbasis(Jacobian):
    """U diag(eigenvalues) Uᵀ. `Eigenbasis.of` makes one from a dense matrix.

    Args:
        eigenvalues: (B, n).
        basis: The orthogonal U, (B, n, n).
    """

    def __init__(self, eigenvalues: Tensor, basis: Tensor) -> None:
        self.eigenvalues, self.basis = eigenvalues, basis

    @classmethod
    def of(cls, matrix: Tensor) -> Eigenbasis:
        """From the dense Jacobians, (B, n, n)."""
        eigenvalues, basis = eigh(matrix.detach().nan_to_num(0.0, 0.0, 0.0))
        return cls(eigenvalues.clamp(0, 1), basis)

    def apply(self, v: Tensor) -> Tensor:
        coordinates = torch.einsum("...bi,bij->...bj", v, self.basis)
        return torch.einsum("...bj,bij->...bi", self.eigenvalues * coordinates, self.basis)

    def map(self, function: ScalarFunction) -> Eigenbasis:
        return Eigenbasis(function(self.eigenvalues), self.basis)

    def scaled(self, step: Tensor) -> Eigenbasis:
        return Eigenbasis(self.eigenvalues * step[:, :1], self.basis)

    def diagonal(self) -> Tensor:
        return (self.basis.square() @ self.eigenvalues.unsqueeze(-1)).squeeze(-1)

    @property
    def cost(self) -> float:
        return 4.0 * self.basis.shape[-1]
