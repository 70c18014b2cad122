"""K D Kᵀ for a D with semidefinite blocks, whose factor would be far too wide to form."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._indexing import scatter_sum
from ..jacobians import Jacobian
from ..jacobians._blocks import leaves
from ..jacobians._congruence import Congruence
from ..operators import Operator
from ..operators._base import Entries
from .system import STREAMING

_PIECE = 1 << 22  # entries of the rows that are made dense at once
_CACHED = 1 << 17  # and of the pairs that are multiplied at once


class _Block(NamedTuple):
    """The entries of K that meet one block of D, with columns counted from its start."""

    entries: Entries
    matrix: Jacobian
    size: int
    m: int

    def cost(self) -> float:
        return min(self._pairs_cost(), self._rows_cost())

    def gram(self) -> Tensor:
        if isinstance(self.matrix, Congruence) and self._pairs_cost() < self._rows_cost():
            return self._by_pairs(self.matrix)
        return self._by_rows()

    def _pairs_cost(self) -> float:
        fits = isinstance(self.matrix, Congruence) and self.matrix.basis.shape[1] == 1
        pairs = len(self.entries.rows) ** 2
        small = self.m * len(self.entries.rows) <= 16 * _PIECE
        return 6 * STREAMING * pairs if fits and small else torch.inf

    def _rows_cost(self) -> float:
        return STREAMING * self.m * (self.size * (2 + self.matrix.cost) + len(self.entries.rows))

    def _by_pairs(self, matrix: Congruence) -> Tensor:
        """Entries (a, b) and (c, d) of two rows contribute (X_ac X_bd + X_ad X_bc)/2."""
        rows, columns, values = self.entries
        X, order = matrix.matrices[:, 0], matrix.basis.shape[-1]
        a, b = columns // order, columns % order
        with_a, with_b = X[..., a], X[..., b]
        half = X.new_zeros(len(X), self.m, len(rows))
        for some in torch.arange(len(rows), device=X.device).split(max(_CACHED // len(rows), 1)):
            own_a, own_b = a[some], b[some]
            pairs = with_a.index_select(1, own_a).mul_(with_b.index_select(1, own_b))
            pairs.addcmul_(with_b.index_select(1, own_a), with_a.index_select(1, own_b))
            half.index_add_(1, rows[some], pairs.mul_(values[:, some, None]))
        total = X.new_zeros(len(X), self.m, self.m)
        return total.index_add_(1, rows, half.mul_(values.unsqueeze(1) / 2).mT.contiguous())

    def _by_rows(self) -> Tensor:
        rows, columns, values = self.entries
        batch, pieces = len(self.matrix.tensors()[0]), []
        count = max(_PIECE // (batch * self.size), 1)
        for first in range(0, self.m, count):
            height = min(count, self.m - first)
            own = (rows >= first) & (rows < first + height)
            places = ((rows - first) * self.size + columns) * own
            dense = scatter_sum(values * own, places[None], height * self.size)
            image = self.matrix.apply(dense.unflatten(-1, (height, -1)).transpose(0, 1))
            terms = image.gather(-1, columns.expand(height, batch, -1)) * values
            pieces.append(scatter_sum(terms, rows[None], self.m))
        return torch.cat(pieces).transpose(0, 1)


def _blocks(K: Operator, D: Jacobian, like: Tensor) -> Iterator[_Block]:
    starts, parts = zip(*leaves(D))
    for start, stop, part in zip(starts, (*starts[1:], K.size[1]), parts):
        order = part.basis.shape[-1] if isinstance(part, Congruence) else 1
        entries = K.cached(
            f"cut {start} {stop} {order}", partial(_cut, K, like, start, stop, order)
        )
        if len(entries.rows):
            yield _Block(entries, part, stop - start, K.size[0])


def _cut(K: Operator, like: Tensor, start: int, stop: int, order: int) -> Entries:
    """The columns from start to stop, read as matrices of `order` and folded on their diagonals."""
    entries = K.entries(like)
    assert entries is not None
    own = (entries.columns >= start) & (entries.columns < stop)
    columns = entries.columns[own] - start
    a, b = columns % order**2 // order, columns % order
    folded = torch.where(a > b, columns + (b - a) * (order - 1), columns)
    return Entries(entries.rows[own], folded, entries.values[:, own]).coalesced(stop - start)


def gram_cost(K: Operator, D: Jacobian, like: Tensor) -> float:
    return sum(block.cost() for block in _blocks(K, D, like))


def weighted_gram(K: Operator, D: Jacobian, like: Tensor) -> Tensor:
    """K D Kᵀ, (B, m, m), for a K with explicit entries."""
    total = like.new_zeros(len(like), K.size[0], K.size[0])
    for block in _blocks(K, D, like):
        total += block.gram()
    return total
