"""Following the leading eigenvectors of a slowly changing symmetric matrix."""

from __future__ import annotations

import torch
from torch import Tensor

_SPARE = 3  # vectors kept beyond the rank, to see new eigenvalues arrive
_LEAST_ORDER = 48  # below it a full decomposition is as cheap


class LeadingEigenspace:
    """One block Krylov step per call, from the last call's vectors, while the rank stays low."""

    def __init__(self) -> None:
        self.vectors: Tensor | None = None

    def decompose(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates of the largest eigenvalues, ascending, and their vectors; at first, all."""
        if self.vectors is None:
            return torch.linalg.eigh(matrices)
        once = _normalised(matrices @ self.vectors)
        krylov = torch.cat([self.vectors, once, _normalised(matrices @ once)], -1)
        basis = torch.linalg.qr(krylov).Q
        values, rotation = torch.linalg.eigh(basis.mT @ (matrices @ basis))
        return values, basis @ rotation

    def keep(self, vectors: Tensor, rank: int) -> None:
        """Remember the last of `vectors`, given that `rank` of them mattered."""
        order, found = vectors.shape[-2:]
        count = rank + _SPARE
        pays = order >= _LEAST_ORDER and 6 * count <= order and count <= found
        self.vectors = vectors[..., -count:] if pays else None


def _normalised(vectors: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)
    return vectors / norms.clamp_min(torch.finfo(vectors.dtype).tiny)
