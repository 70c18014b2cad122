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


class GraphicalLasso(ModelLayer):
    """`functional.graphical_lasso`. `layer(S)` is the precision matrix."""

    _function = functional.graphical_lasso

    def __init__(self, lam: Any = 0.1, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class MatrixCompletion(ModelLayer):
    """`functional.matrix_completion`, called as `layer(M, mask)`."""

    _function = functional.matrix_completion

    def __init__(self, lam: Any = 1.0, **options: Any) -> None:
        super().__init__({"lam": lam}, **options)


class RobustPCA(ModelLayer):
    """`functional.robust_pca`. `layer(D)` is the low-rank part. To learn lam, give its start."""

    _function = functional.robust_pca

    def __init__(self, lam: Any = None, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class TensorCompletion(ModelLayer):
    """`functional.tensor_completion`, called as `layer(T, mask)`."""

    _function = functional.tensor_completion

    def __init__(self, lam: Any = 1.0, *, bound: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "bound": bound}, **options)


class ConvexClustering(ModelLayer):
    """`functional.convex_clustering`, called as `layer(points, edges)`; `solve` has the labels."""

    _function = functional.convex_clustering

    def __init__(self, gamma: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"gamma": gamma, "weights": weights}, **options)


class TVRestore(ModelLayer):
    """`functional.tv_restore`, called as `layer(b)`. It learns a `Parameter` as `kernel`."""

    _function = functional.tv_restore

    def __init__(self, lam: Any = 0.1, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)
