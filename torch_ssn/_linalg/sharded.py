"""Gram matrices of a sharded K, which the processes sum up, and the Schur complements from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core import gather
from ..jacobians import Diagonal
from ..jacobians._internal import Factor, leaves
from ..operators import Operator
from ..operators._internal import COLUMNS, ROWS, Sharded, sharded_part
from .cholesky import GramSchur, NormalSchur
from .system import DirectSolver, System


def column_gram(K: Operator, weights: Tensor, index: Tensor | None = None) -> Tensor:
    """Kᵀdiag(weights)K, on each item's columns `index` or on all."""
    part, border = _split(K, weights)
    if border is None:
        return part.gram(ROWS, weights, index)
    n = part.size[1]
    index = torch.arange(n + 1, device=weights.device)[None] if index is None else index
    gram = part.gram(ROWS, weights, index.clamp_max(n - 1))
    across, is_border = gather(K.adjoint(weights * border), index), index == n
    gram = torch.where(is_border.unsqueeze(2), across.unsqueeze(1), gram)
    return torch.where(is_border.unsqueeze(1), across.unsqueeze(2), gram)


def row_gram(K: Operator, weights: Tensor) -> Tensor:
    """K diag(weights) Kᵀ."""
    part, border = _split(K, weights)
    gram = part.gram(COLUMNS, weights[:, : part.size[1]])
    if border is None:
        return gram
    return gram.addcmul_((weights[:, -1:] * border).unsqueeze(2), border.unsqueeze(1))


def _split(K: Operator, like: Tensor) -> tuple[Sharded, Tensor | None]:
    """The sharded columns, and the intercept's if there is one, (1, m)."""
    part = sharded_part(K)
    assert part is not None and K.size[1] <= part.size[1] + 1
    if K.size[1] == part.size[1]:
        return part, None
    return part, K.blocks[1].to_dense(like)[..., 0]  # type: ignore[attr-defined]


def sharded_solvers(
    system: System, W: Factor, largest: int
) -> Iterator[tuple[float, Callable[[], DirectSolver]]]:
    """The costs and the makers of those that outgrow neither `largest` entries nor the matrix."""
    K, (m, n), part = system.K, system.K.size, sharded_part(system.K)
    assert part is not None
    largest = min(largest, part.shard.shape[0] * (part.shard.shape[1] + 1))
    if not isinstance(system.H, Diagonal):
        return
    if W.width > m and all(isinstance(block, Diagonal) for _, block in leaves(system.D)):
        if m**2 <= largest:
            yield m**2 * (n + m / 3), lambda: GramSchur(system, row_gram(K, system.D.diagonal()))
    elif W.support is not None and (order := W.support.shape[-1]) ** 2 <= largest:
        yield order**2 * (m + order / 3), lambda: _column_schur(system, W)


def _column_schur(system: System, W: Factor) -> NormalSchur:
    inverse = system.H.diagonal().reciprocal()
    half = W.reduce_support(column_gram(system.K, inverse, W.support).transpose(0, 1))
    matrix = W.reduce_support(half.permute(2, 1, 0)).transpose(0, 1).contiguous()
    return NormalSchur(system, W, inverse, matrix)
