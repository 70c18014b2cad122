"""KᵀMK on some columns, without forming the columns of A ⊗ I or a root of M."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import gather, padded_nonzero, scatter_sum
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
    if not isinstance(M, SoftmaxFraction):
        return _within_tasks(product.op, M.diagonal().unflatten(-1, shape), rows, tasks, like)
    base, weight, q = (part.squeeze(-1) for part in M.parts())
    shares = q.mT.contiguous().take_along_dim(tasks.unsqueeze(-1), 1)
    coupled = shares.mul_(product.op.columns(rows, like))
    gram = _within_tasks(product.op, base, rows, tasks, like)
    return gram.baddbmm_(coupled * weight.mT, coupled.mT)


def _within_tasks(
    A: Operator, weights: Tensor, rows: Tensor, tasks: Tensor, like: Tensor
) -> Tensor:
    """For diagonal `weights`, (B, m, tasks), under which entries of different tasks never meet."""
    (batch, size), count = rows.shape, weights.shape[-1]
    is_own = tasks.unsqueeze(1) == torch.arange(count, device=rows.device).unsqueeze(-1)
    slots, real = (
        part.unflatten(0, (batch, count)) for part in padded_nonzero(is_own.flatten(0, 1))
    )
    columns = A.columns(gather(rows, slots.flatten(1)), like).unflatten(1, slots.shape[1:])
    blocks = (columns * weights.mT.contiguous().unsqueeze(2)) @ columns.mT
    blocks *= real.unsqueeze(-1) & real.unsqueeze(-2)
    places = torch.add(slots.unsqueeze(-2), slots.unsqueeze(-1), alpha=size)
    return scatter_sum(blocks.flatten(1), places.flatten(1), size**2).unflatten(-1, (size, size))
