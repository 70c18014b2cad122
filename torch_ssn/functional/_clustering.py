"""Convex clustering over a graph."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._core import (
    ENTRYWISE,
    Shape,
    describe,
    eager,
    inspect,
    integer_input,
    optional_weights,
    real_input,
    whole_numbers,
)
from .._problem import Problem, Solution, Term, solve
from ..atoms import L1, L12, L1Inf, SquaredL2
from ..operators import Sparse
from ._arrays import as_tensors, check_axes
from ._help import documented
from ._keywords import CallSettings, Unpack

_DISTANCES = 1 << 22  # held at a time in the search for neighbours


@dataclass(frozen=True, eq=False)
class ClusteringSolution(Solution):
    """The `Solution` of `convex_clustering`.

    `x` holds each point's centroid, (..., n, d). The labels are computed from it when asked for.
    """

    _edges: Any = field(default=None, repr=False)
    _spread: Any = field(default=None, repr=False)

    @property
    def labels(self) -> Tensor:
        """(..., n): 0, 1, … in order of appearance, shared along edges whose centroids meet."""
        n, edges = self.x.shape[-2], self._edges
        # The penalty's copy of the differences has exact zeros, except on a cluster's very rim.
        differences = self.arguments[1].abs().amax(-1).reshape(self.status.numel(), len(edges))
        reach = (10 * self.residual.clamp_max(1e-4) * self._spread).reshape(-1, 1)
        labels = []
        for fused in (differences <= reach).cpu().numpy():
            graph = scipy.sparse.coo_array((np.ones(fused.sum()), tuple(edges[fused].T)), (n, n))
            labels.append(connected_components(graph, directed=False)[1])
        return (
            torch.as_tensor(np.array(labels), device=self.x.device).long().view(self.x.shape[:-1])
        )


@documented
@eager
def convex_clustering(
    points: Any,
    edges: Any,
    gamma: Any,
    *,
    weights: Any = None,
    q: float = 2,
    **settings: Unpack[CallSettings],
) -> ClusteringSolution:
    """min ½‖X − points‖² + gamma Σ wₑ‖xᵢ − xⱼ‖_q over the edges e = (i, j).

    Args:
        points: One in each row, (..., n, d).
        edges: Pairs of indices of points, (E, 2), as from `knn_edges`. The batch shares them.
        gamma: The penalty, (...). A larger one leaves fewer clusters.
        weights: w, one for each edge, (..., E); 1 by default. A weight of inf joins its two points.
        q: The norm of the differences: 1, 2 or `math.inf`.

    Returns:
        A `ClusteringSolution` with each point's centroid in `x`, (..., n, d), and its cluster in
        `labels`, (..., n).

    Example:
        >>> points = torch.tensor([[0.0], [0.5], [10.0]])
        >>> found = F.convex_clustering(points, [[0, 1], [1, 2]], 1.0)
        >>> found.x.flatten(), found.labels
        (tensor([0.7500, 0.7500, 9.0000]), tensor([0, 0, 1]))
    """
    (points,) = as_tensors(points=check_axes(real_input(points, "points"), "points", 2))
    edges = _edge_list(edges, points.shape[-2])
    gamma = real_input(gamma, "gamma", nonnegative=True)
    weights = optional_weights(weights, allow_inf=True)
    if weights is not None:
        describe("weights", weights, ENTRYWISE, (len(edges),))
    if q not in (1, 2, math.inf):
        raise ValueError(f"q must be 1, 2 or inf, not {q!r}")
    if q == 1:
        fusion: Any = L1(gamma, None if weights is None else weights[..., None])
    else:
        fusion = (L12 if q == 2 else L1Inf)(gamma, weights)

    # Centring makes the tolerance relative to the points' spread, wherever they lie.
    centre = points.detach().mean(-2, keepdim=True)
    points, shape = points - centre, tuple(points.shape[-2:])
    terms = [Term(SquaredL2(), shift=points), Term(fusion, _EdgeDifferences(edges, shape))]
    solution = solve(Problem(shape, terms=terms), **settings)
    return ClusteringSolution(
        **vars(solution) | {"x": solution.x + centre},
        _edges=edges,
        _spread=points.detach().abs().amax((-2, -1)),
    )


@documented
@eager
def knn_edges(points: Any, k: int) -> Tensor:
    """The edges of the graph that joins each point to its k nearest others.

    Args:
        points: One in each row, (n, d), without batch axes.
        k: The number of neighbours, from 1 to n − 1.

    Returns:
        The pairs i < j of which one is among the other's k nearest, as sorted integers, (E, 2).

    Example:
        >>> F.knn_edges(torch.tensor([[0.0], [0.5], [10.0]]), k=1)
        tensor([[0, 1],
                [1, 2]])
    """
    (points,) = as_tensors(points=real_input(points, "points"))
    if points.ndim != 2:
        raise ValueError(
            f"points must have shape (n, d), not {tuple(points.shape)}; a batch shares its edges"
        )
    n, k = len(points), integer_input(k, "k", minimum=1)
    if k >= n:
        raise ValueError(f"k must be less than the number of points, {n}, not {k}")
    points = points.detach().to(torch.promote_types(points.dtype, torch.float32))
    points, keys = points - points.mean(0), []
    for rows in torch.arange(n, device=points.device).unsqueeze(-1).split(max(_DISTANCES // n, 1)):
        distances = torch.cdist(points[rows[:, 0]], points).scatter_(-1, rows, math.inf)
        nearest = distances.topk(k, largest=False).indices
        keys.append(torch.minimum(rows, nearest) * n + torch.maximum(rows, nearest))
    pairs = torch.cat(keys).unique()
    return torch.stack([pairs // n, pairs % n], -1)


def _edge_list(edges: Any, n: int) -> np.ndarray:
    given = whole_numbers(edges, "edges")
    if given.numel() and (given.ndim != 2 or given.shape[1] != 2):
        raise ValueError(f"edges must have shape (E, 2), not {tuple(given.shape)}")
    pairs = inspect(given, lambda values: values.cpu().numpy().copy())
    if pairs.shape != given.shape:
        raise ValueError("vmap cannot map over edges; the whole batch shares them")
    if ((pairs < 0) | (pairs >= n)).any():
        raise ValueError(f"edges must hold indices of points, from 0 to {n - 1}")
    return pairs.reshape(-1, 2)


class _EdgeDifferences(Sparse):
    """X ↦ the rows xᵢ − xⱼ, one for each edge."""

    def __init__(self, edges: np.ndarray, shape: Shape) -> None:
        count, (n, d) = len(edges), shape
        ends = (edges[:, None, :] * d + np.arange(d)[:, None]).ravel()
        rows, signs = np.arange(count * d).repeat(2), np.tile([1, -1], count * d)
        matrix = scipy.sparse.csr_array((signs, (rows, ends)), (count * d, n * d))
        super().__init__(matrix, name="edges")
        self.rows_shape = (count, d)

    def output_shape(self, shape: Shape) -> Shape:
        return self.rows_shape
