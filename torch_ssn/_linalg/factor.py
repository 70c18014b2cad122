"""The Cholesky factor of a batch of dense matrices."""

from __future__ import annotations

import torch
from torch import Tensor


class Cholesky:
    """Solves with a batch of positive definite matrices, which it overwrites."""

    name = "dense"

    def __init__(self, matrix: Tensor) -> None:
        matrix = matrix.mT if matrix.is_contiguous() else matrix  # LAPACK's order saves a transpose
        self.lower, failed = torch.linalg.cholesky_ex(matrix)
        # Rounding can make a matrix indefinite. The callers iterate, so a nearby one will do.
        for power in (0.8, 0.6, 0.4, 0.2):
            if not failed.any():
                break
            growth = torch.finfo(matrix.dtype).eps ** power * (failed > 0).to(matrix.dtype)
            matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + growth.unsqueeze(-1))
            self.lower, failed = torch.linalg.cholesky_ex(matrix)

    def solve(self, rhs: Tensor) -> Tensor:
        return substitute(self.lower, rhs)


def substitute(lower: Tensor, rhs: Tensor) -> Tensor:
    """(lower · lowerᵀ)⁻¹rhs, for vectors (B, k)."""
    half = torch.linalg.solve_triangular(lower, rhs.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).squeeze(-1)
