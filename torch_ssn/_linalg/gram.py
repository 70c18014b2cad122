"""K D Kᵀ for a D with semidefinite blocks, whose factor would be far too wide to form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import padded_nonzero, scatter_sum
from ..jacobians import Jacobian
from ..jacobians._internal import Congruence, leaves
from ..operators import Operator
from ..operators._internal import Entries
from .system import STREAMING

_PIECE = 1 << 22  # entries of the rows that are made dense at once
_CACHED = 1 << 17  # and of the pairs that are multiplied at once


class _Block(NamedTuple):
    """The entries of K that meet one block of D, with columns counted from its start."""

    entries: Entries
    matrix: Jacobian
    size: int
    m: int
    cached: Callable[[str, Callable], Any]  # keeps a value with K

    def cost(self) -> float:
        short, long = self._split()
        return min(short._pairs_cost() + self._rows_cost() * len(long) / self.m, self._rows_cost())

    def _split(self) -> tuple[_Block, Tensor]:
        """The short rows, and those that are cheaper to make dense than to pair with others."""

        def split() -> tuple[Entries, Tensor]:
            rows, columns, values = self.entries
            is_long = torch.bincount(rows, minlength=self.m) * (6 * len(rows)) > self.size * (
                2 + self.matrix.cost
            )
            kept = ~is_long[rows]
            return Entries(rows[kept], columns[kept], values[:, kept]), is_long.nonzero()[:, 0]

        entries, long = self.cached("split", split)
        return self._replace(entries=entries), long

    def gram(self) -> Tensor:
        matrix = self.matrix
        every = torch.arange(self.m, device=self.entries.rows.device)
        if not isinstance(matrix, Congruence):
            return self._by_rows(every)
        if matrix.root.shape[1] > 1 and len(matrix.root) * self.m * self.size <= 4 * _PIECE:
            return self._by_cones(matrix)
        if self.cost() >= self._rows_cost():
            return self._by_rows(every)
        short, long = self._split()
        total = short._by_pairs(matrix)
        if len(long):
            part = self._by_rows(long)
            total.index_copy_(1, long, part).index_copy_(2, long, part.mT)
        return total

    def _pairs_cost(self) -> float:
        fits = isinstance(self.matrix, Congruence) and self.matrix.root.shape[1] == 1
        pairs = len(self.entries.rows) ** 2
        small = self.m * len(self.entries.rows) <= 16 * _PIECE
        return 6 * STREAMING * pairs if fits and small else torch.inf

    def _rows_cost(self) -> float:
        return STREAMING * self.m * (self.size * (2 + self.matrix.cost) + len(self.entries.rows))

    def _by_pairs(self, matrix: Congruence) -> Tensor:
        """Entries (a, b) and (c, d) of two rows contribute (X_ac X_bd + X_ad X_bc)/2."""
        rows, columns, values = self.entries
        X, order = matrix.matrices[:, 0], matrix.root.shape[-1]
        a, b = columns // order, columns % order
        with_a, with_b = X[..., a], X[..., b]
        total, halves = X.new_zeros(len(X), self.m, self.m), values.unsqueeze(1) / 2
        for some in torch.arange(len(rows), device=X.device).split(
            max(_CACHED // max(len(rows), 1), 1)
        ):
            own_a, own_b = a[some], b[some]
            pairs = with_a.index_select(1, own_a).mul_(with_b.index_select(1, own_b))
            pairs.addcmul_(with_b.index_select(1, own_a), with_a.index_select(1, own_b))
            sums = X.new_zeros(len(X), len(some), self.m)
            sums.scatter_add_(-1, rows.expand_as(pairs), pairs.mul_(halves))
            total.index_add_(1, rows[some], sums.mul_(values[:, some, None]))
        return total

    def _by_cones(self, matrix: Congruence) -> Tensor:
        """For many small cones, each of which meets only some of the rows."""
        X, (rows, local) = matrix.matrices, self.cached("local rows", self._local_rows)
        half = (local.flatten(2, 3) @ X).unflatten(2, local.shape[2:4])
        grams = half.flatten(3) @ half.mT.flatten(3).mT  # tr(AᵢX AⱼX)
        places = rows.unsqueeze(-1) * self.m + rows.unsqueeze(-2)
        return scatter_sum(grams.flatten(1), places.view(1, -1), self.m**2).view(-1, self.m, self.m)

    def _local_rows(self) -> tuple[Tensor, Tensor]:
        """The rows that meet each cone, (C, r), and their symmetric matrices, (B, C, r, n, n)."""
        assert isinstance(self.matrix, Congruence)
        (rows, columns, values), (count, order) = self.entries, self.matrix.root.shape[1:3]
        cones, within = columns // order**2, columns % order**2
        meets = torch.zeros(count, self.m, dtype=torch.bool, device=rows.device)
        meets[cones, rows] = True
        index, _ = padded_nonzero(meets)
        local = values.new_zeros(len(values), *index.shape, order**2)
        local[:, cones, meets.cumsum(-1)[cones, rows] - 1, within] = values / 2
        local = local.unflatten(-1, (order, order))
        return index, local + local.mT

    def _by_rows(self, which: Tensor) -> Tensor:
        """The rows `which` of the result."""
        rows, columns, values = self.entries
        batch, pieces = len(self.matrix.tensors()[0]), []
        for some in which.split(max(_PIECE // (batch * self.size), 1)):
            height = len(some)
            slots = rows.new_full((self.m,), -1).index_copy_(
                0, some, torch.arange(height, device=rows.device)
            )[rows]
            places = (slots * self.size + columns).clamp_min_(0)
            dense = scatter_sum(values * (slots >= 0), places[None], height * self.size)
            image = self.matrix.apply(dense.unflatten(-1, (height, -1)).transpose(0, 1))
            terms = image.gather(-1, columns.expand(height, batch, -1)) * values
            pieces.append(scatter_sum(terms, rows[None], self.m))
        return torch.cat(pieces).transpose(0, 1)


def _blocks(K: Operator, D: Jacobian, like: Tensor) -> Iterator[_Block]:
    starts, parts = zip(*leaves(D))
    for start, stop, part in zip(starts, (*starts[1:], K.size[1]), parts):
        order = part.root.shape[-1] if isinstance(part, Congruence) else 1
        cached = partial(_cached, K, f"{start} {stop} {order}")
        entries = cached("cut", partial(_cut, K, like, start, stop, order))
        if len(entries.rows):
            yield _Block(entries, part, stop - start, K.size[0], cached)


def _cached(K: Operator, block: str, key: str, compute: Callable) -> Any:
    return K.cached(f"{key} {block}", compute)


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
    grams = (block.gram() for block in _blocks(K, D, like))
    total = next(grams, None)
    if total is None:
        return like.new_zeros(len(like), K.size[0], K.size[0])
    return reduce(Tensor.add_, grams, total.expand(len(like), -1, -1).contiguous())
