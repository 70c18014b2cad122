"""The linear part of F, which path following applies several times a step."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import Batched, join
from ..operators import Sparse
from ..operators._internal import Entries
from .model import Model

_SMALL = 2e5  # the cost of a product, up to which calling it takes as long as computing it


class Saddle(Batched):
    """(x, y) ↦ (Kᵀy − Qx, Kx). Small sparse matrices are joined, to make that one product."""

    def __init__(self, model: Model, like: Tensor) -> None:
        K, Q = self.K, self.Q = model.K, model.Q
        self.sizes, self.joined = K.size[::-1], None
        if not (isinstance(K, Sparse) and (Q is None or isinstance(Q, Sparse))):
            return
        if K.cost + (0 if Q is None else Q.cost) > _SMALL:
            return
        (rows, columns, values), n = K.entries(like), K.size[1]
        parts = [(rows + n, columns, values), (columns, rows + n, values)]
        if Q is not None:
            rows, columns, values = Q.entries(like)
            parts.append((rows, columns, -values))
        all_rows, all_columns, all_values = zip(*parts)
        values = join(list(all_values), tuple(len(own) for own in all_rows))
        square = K.replace(shape=(sum(K.size),), out_shape=(sum(K.size),))
        self.joined = square._with_entries(
            Entries(torch.cat(all_rows), torch.cat(all_columns), values)
        )

    def both(self, x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
        if self.joined is None:
            return self.pull(x, y), self.K.forward(x)
        return self.joined.forward(torch.cat([x, y], -1)).split_with_sizes(self.sizes, -1)

    def pull(self, x: Tensor, y: Tensor) -> Tensor:
        if self.joined is not None:
            return self.both(x, y)[0]
        return self.K.adjoint(y) if self.Q is None else self.K.adjoint(y) - self.Q.forward(x)
