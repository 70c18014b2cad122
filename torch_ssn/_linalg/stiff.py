"""A preconditioner for short rows of K that carry a large weight, as the flat parts of an image do.

Such rows tie their entries together, which no diagonal can express. They go into a sparse
factorisation on the host, and all other rows enter by their diagonal. Off the host that costs a
round trip in every step, so `choice` lets a diagonal preconditioner try first.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..jacobians._internal import Factor, ScaledColumns
from ..operators import Operator
from ..operators._internal import Grid
from .host import HostFactor, envelope_multiplications
from .sparse import to_host
from .system import System

_ROW_LENGTH = 3  # in the mean over a block of K
_WEAK = 1e-6  # a coupling this small beside the diagonal is dropped
_LARGEST_ENVELOPE = 2e10  # images are exempt, since a planar graph has little fill


def has_short_rows(system: System, W: Factor) -> bool:
    return isinstance(W, ScaledColumns) and bool(_short_rows(system)[0])


def stiff_rows(
    system: System, W: Factor, weights: Tensor, curvature: Tensor
) -> Callable[[Tensor], Tensor] | None:
    """About (I + WᵀKᵀ diag(weights) KW)⁻¹; `curvature` is the diagonal between Wᵀ and W."""
    if not isinstance(W, ScaledColumns):
        return None
    rows, on_image = _short_rows(system)
    if not rows or not bool(curvature.isfinite().all() & W.roots.isfinite().all()):
        return None
    diagonal = 1 + W.reduce_diagonal(curvature)
    parts = (to_host(v).reshape(len(diagonal), -1) for v in (weights, W.roots, diagonal, W.support))
    items = [_item(rows[k % len(rows)], *own) for k, own in enumerate(zip(*parts))]
    if not on_image and envelope_multiplications(items[0]) > _LARGEST_ENVELOPE:
        return None
    matrix = scipy.sparse.block_diag(items, "csc") if len(items) > 1 else items[0]
    matrix.sort_indices()
    values, matrix.data = matrix.data, np.arange(1.0, matrix.nnz + 1)
    factor = HostFactor(matrix)
    factor.update(values)
    if factor.failed:
        return None
    solve, scale = factor.backend.solve, diagonal.rsqrt()
    return lambda v: scale * torch.from_numpy(solve(to_host(scale * v).ravel())).to(v).view_as(v)


def _item(
    rows: scipy.sparse.csc_matrix,
    weights: np.ndarray,
    roots: np.ndarray,
    diagonal: np.ndarray,
    support: np.ndarray,
) -> scipy.sparse.csc_matrix:
    """One item's matrix, scaled to a unit diagonal."""
    scaled = rows[:, support.astype(np.int64)] @ scipy.sparse.diags(roots / np.sqrt(diagonal))
    upper = scipy.sparse.triu(scaled.T @ scipy.sparse.diags(weights) @ scaled, 1, "csc")
    upper.data[abs(upper.data) < _WEAK] = 0
    upper.eliminate_zeros()
    return scipy.sparse.csc_matrix(upper + upper.T + scipy.sparse.identity(len(roots)))


def _short_rows(system: System) -> tuple[list[scipy.sparse.csc_matrix], bool]:
    """K with only its blocks of short rows, per item or shared, and whether all act on images."""
    return system.K.cached("short rows", lambda: _find_short_rows(system.K, system.sigma))


def _find_short_rows(K: Operator, like: Tensor) -> tuple[list[scipy.sparse.csc_matrix], bool]:
    grid = K if isinstance(K, Grid) else Grid((K,), ((0, 0),), K.size[:1], K.size[1:])
    short = {
        place: op
        for op, place in zip(grid.blocks, grid.places)
        if not (op.is_selection or op.is_dense)
        and op.cost <= 5 * _ROW_LENGTH * op.size[0] + op.size[1]
        and (own := op.entries(like)) is not None
        and len(own.rows) <= _ROW_LENGTH * op.size[0]
    }
    entries = Grid.of(short, grid.heights, grid.widths).entries(like) if short else None
    if entries is None:
        return [], False
    places = entries.rows.cpu().numpy(), entries.columns.cpu().numpy()
    matrices = [scipy.sparse.csc_matrix((row, places), K.size) for row in to_host(entries.values)]
    return matrices, all(op.symbol(like) is not None for op in short.values())
