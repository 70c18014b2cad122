"""Layers whose variable is a matrix or a tensor."""

from __future__ import annotations

from typing import Any

from .. import functional
from ._model import ModelLayer


class SparsePCA(ModelLayer):
    """`functional.sparse_pca`. `layer(S)` is X, and `layer.solve(S)` also has the loadings."""

    _function = functional.sparse_pca

    def __init__(self, lam: Any = 0.1, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)
