"""Following the leading eigenvectors or singular vectors of a slowly changing matrix."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, eigh, orthonormal_basis, svd

_SPARE = 3  # vectors kept beyond the rank, to see new eigenvalues arrive
_LEAST_ORDER = 48  # below it a full decomposition is as cheap


class LeadingEigenspace(Batched):
    """One block Krylov step per call, from the last call's vectors, while the rank stays low."""

    def __init__(self) -> None:
        self.vectors: Tensor | None = None

    def decompose(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of the largest eigenvalues, ascending, and their vectors; at first, all."""
        if self.vectors is None:
            return eigh(matrices)
        vectors = self.vectors.to(matrices.dtype)
        once = _normalised(matrices @ vectors)
        krylov = torch.cat([vectors, once, _normalised(matrices @ once)], -1)
        basis = orthonormal_basis(krylov)
        values, rotation = eigh(basis.mT @ (matrices @ basis))
        return values, basis @ rotation

    def keep(self, vectors: Tensor, rank: int) -> None:
        """Remember the last of `vectors`, given that `rank` of them mattered."""
        order, found = vectors.shape[-2:]
        count = rank + _SPARE
        pays = order >= _LEAST_ORDER and 6 * count <= order and count <= found
        self.vectors = vectors[..., -count:] if pays else None


class LeadingSingularSpace(Batched):
    """One step of subspace iteration per call, from the last call's vectors."""

    def __init__(self) -> None:
        self.rows: Tensor | None = None

    def decompose(self, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """Estimates of the leading U, σ and Vᴴ; None if a full decomposition is due."""
        if self.rows is None:
            return None
        basis = orthonormal_basis(matrices @ self.rows.to(matrices.dtype).mH)
        # LAPACK is quicker on the tall form.
        right, values, rotation = svd((basis.mH @ matrices).mH)
        return basis @ rotation.mH, values, right.mH

    def keep(self, rows: Tensor, rank: int, order: int) -> None:
        """Remember the first of `rows`, given that `rank` of them, out of `order`, mattered."""
        count = rank + _SPARE + rank // 4
        if order < _LEAST_ORDER or 2 * count > order:
            self.rows = None
            return
        generator = torch.Generator().manual_seed(count)
        shape = max(count - rows.shape[-2], 0), rows.shape[-1]
        fresh = torch.randn(shape, generator=generator, device="cpu").to(rows)
        self.rows = torch.cat([rows[..., :count, :], fresh.expand(*rows.shape[:-2], -1, -1)], -2)


def _normalised(vectors: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)
    return vectors / norms.clamp_min(torch.finfo(vectors.dtype).tiny)
