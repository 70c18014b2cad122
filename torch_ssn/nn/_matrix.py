"""Layers whose variable is a matrix or a tensor."""

from __future__ import annotations

from typing import Any

from .. import functional
from ..functional._internal import Unpack
from ._help import documented
from ._keywords import (
    ClusteringOptions,
    GraphicalOptions,
    MatrixCompletionOptions,
    RobustPCAOptions,
    SparsePCAOptions,
    TensorCompletionOptions,
    TVOptions,
)
from ._model import ModelLayer


@documented
class SparsePCA(ModelLayer):
    """`functional.sparse_pca`: min −⟨S, X⟩ + lam Σ wᵢⱼ|Xᵢⱼ| with 0 ⪯ X ⪯ I and tr X = rank.

    `layer(S)` takes S, (..., n, n), and returns X, (..., n, n); `layer.solve(S)` also has the
    loadings. Its penalties are `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.SparsePCA(0.1, rank=2, learn=True)
        >>> layer.solve(torch.randn(4, 20).cov()).loadings.shape
        torch.Size([4, 2])
    """

    _function = functional.sparse_pca

    def __init__(
        self, lam: Any = 0.1, *, weights: Any = None, **options: Unpack[SparsePCAOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class GraphicalLasso(ModelLayer):
    """`functional.graphical_lasso`: min −log det X + ⟨S, X⟩ + lam Σ wᵢⱼ|Xᵢⱼ| over i ≠ j.

    `layer(S)` takes S, (..., n, n), and returns the precision matrix X, (..., n, n). Its penalties
    are `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.GraphicalLasso(0.1, learn=True)
        >>> layer(torch.randn(4, 20).cov()).shape
        torch.Size([4, 4])
    """

    _function = functional.graphical_lasso

    def __init__(
        self, lam: Any = 0.1, *, weights: Any = None, **options: Unpack[GraphicalOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class MatrixCompletion(ModelLayer):
    """`functional.matrix_completion`: min ½‖mask ∘ (X − M)‖² + lam ‖X‖_*.

    `layer(M, mask)` takes M and its mask, (..., m, n), and returns X, (..., m, n). Its penalty is
    `lam`.

    Example:
        >>> layer = ssn.nn.MatrixCompletion(1.0, learn=True)
        >>> layer(torch.randn(5, 4), torch.rand(5, 4) < 0.7).shape
        torch.Size([5, 4])
    """

    _function = functional.matrix_completion

    def __init__(self, lam: Any = 1.0, **options: Unpack[MatrixCompletionOptions]) -> None:
        super().__init__({"lam": lam}, **options)


@documented
class RobustPCA(ModelLayer):
    """`functional.robust_pca`: min ‖L‖_* + lam Σ wᵢⱼ|Dᵢⱼ − Lᵢⱼ|.

    `layer(D)` takes D, (..., m, n), and returns its low-rank part L, (..., m, n). Its penalties are
    `lam` and `weights`. To learn lam, give its start.

    Example:
        >>> layer = ssn.nn.RobustPCA(0.5, learn=True)
        >>> layer(torch.randn(5, 4)).shape
        torch.Size([5, 4])
    """

    _function = functional.robust_pca

    def __init__(
        self, lam: Any = None, *, weights: Any = None, **options: Unpack[RobustPCAOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class TensorCompletion(ModelLayer):
    """`functional.tensor_completion`: min ½‖mask ∘ (X − T)‖² + lam (‖X‖_TNN − ⟨correction, X⟩).

    `layer(T, mask)` takes T and its mask, (..., n₁, n₂, n₃), and returns X, of that shape and
    within `bound`. Its penalties are `lam` and `bound`.

    Example:
        >>> layer = ssn.nn.TensorCompletion(1.0, learn=True)
        >>> layer(torch.randn(5, 4, 3), torch.rand(5, 4, 3) < 0.7).shape
        torch.Size([5, 4, 3])
    """

    _function = functional.tensor_completion

    def __init__(
        self, lam: Any = 1.0, *, bound: Any = None, **options: Unpack[TensorCompletionOptions]
    ) -> None:
        super().__init__({"lam": lam, "bound": bound}, **options)


@documented
class ConvexClustering(ModelLayer):
    """`functional.convex_clustering`: min ½‖X − points‖² + gamma Σ wₑ‖xᵢ − xⱼ‖_q.

    `layer(points, edges)` takes points, (..., n, d), and edges, (E, 2), and returns the centroids,
    (..., n, d); `layer.solve` also has the labels. Its penalties are `gamma` and `weights`.

    Example:
        >>> points = torch.tensor([[0.0], [0.5], [10.0]])
        >>> ssn.nn.ConvexClustering(1.0).solve(points, F.knn_edges(points, 1)).labels
        tensor([0, 0, 1])
    """

    _function = functional.convex_clustering

    def __init__(
        self, gamma: Any = 1.0, *, weights: Any = None, **options: Unpack[ClusteringOptions]
    ) -> None:
        super().__init__({"gamma": gamma, "weights": weights}, **options)


@documented
class TVRestore(ModelLayer):
    """`functional.tv_restore`: min ½‖op u − b‖² + lam Σ w|Du| with u within `bounds`.

    `layer(b)` takes b, shaped like op u, and returns the image u, (..., H, W), or (..., C, H, W)
    with `color`. Its penalties are `lam` and `weights`. It also learns a `kernel` that is a
    `Parameter`.

    Example:
        >>> layer = ssn.nn.TVRestore(0.1, color=True, bounds=(0, 1), learn=True)
        >>> layer(torch.rand(2, 3, 6, 6)).shape
        torch.Size([2, 3, 6, 6])
    """

    _function = functional.tv_restore

    def __init__(
        self, lam: Any = 0.1, *, weights: Any = None, **options: Unpack[TVOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)
