"""KᵀMK on some columns, without forming the columns of A ⊗ I or a root of M."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import padded_nonzero, scatter_sum
from ..jacobians import Diagonal, Jacobian
from ..jacobians._internal import SoftmaxFraction, leaves
from ..operators import Operator
from ..operators._internal import Columnwise


def has_costly_root(M: Jacobian) -> bool:
    return any(isinstance(part, SoftmaxFraction) for _, part in leaves(M))


def by_columns(K: Operator, M: Jacobian) -> Columnwise | None:
    """K as A ⊗ I, if it is that and M couples only the entries of a row of AX."""
    found = K.cached("columnwise", lambda: Columnwise.within(K))
    if found is None or isinstance(M, Diagonal):
        return found
    fits = isinstance(M, SoftmaxFraction) and M.layout == (found.op.size[0], found.count, 1)
    return found if fits else None


def gram_on(K: Operator, M: Jacobian, index: Tensor, like: Tensor) -> Tensor:
    """The rows and columns `index`, (B, k), of KᵀMK."""
    if (product := by_columns(K, M)) is None:
        columns = K.columns(index, like)
        return M.apply(columns.transpose(0, 1)).transpose(0, 1) @ columns.mT
    (rows, tasks), shape = product.located(index), (product.op.size[0], product.count)
    columns = product.op.columns(rows, like)
    if not isinstance(M, SoftmaxFraction):
        return _within_tasks(columns, M.diagonal().unflatten(-1, shape), tasks)
    base, weight, q = (part.squeeze(-1) for part in M.parts())
    gram, coupled = _within_tasks(columns, base, tasks), columns.mul_(_picked(q.mT, tasks))
    return gram.baddbmm_(coupled * weight.mT, coupled.mT)


def _within_tasks(columns: Tensor, weights: Tensor, tasks: Tensor) -> Tensor:
    """For diagonal `weights`, (B, m, tasks), under which entries of different tasks never meet."""
    (batch, size), count = tasks.shape, weights.shape[-1]
    is_own = tasks.unsqueeze(1) == torch.arange(count, device=tasks.device).unsqueeze(-1)
    slots, real = (v.unflatten(0, (batch, count)) for v in padded_nonzero(is_own.flatten(0, 1)))
    own = _picked(columns, slots.flatten(1)).unflatten(1, slots.shape[1:])
    blocks = (own * weights.mT.contiguous().unsqueeze(2)) @ own.mT
    blocks *= real.unsqueeze(-1) & real.unsqueeze(-2)
    places = torch.add(slots.unsqueeze(-2), slots.unsqueeze(-1), alpha=size)
    return scatter_sum(blocks.flatten(1), places.flatten(1), size**2).unflatten(-1, (size, size))


def _picked(matrices: Tensor, index: Tensor) -> Tensor:
    """Each item's rows `index`. It is far faster than a gather."""
    starts = matrices.shape[1] * torch.arange(len(matrices), device=index.device).unsqueeze(-1)
    rows = matrices.flatten(0, 1).contiguous().index_select(0, (index + starts).flatten())
    return rows.unflatten(0, index.shape)
