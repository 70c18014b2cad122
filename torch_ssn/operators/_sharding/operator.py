"""The leader's handle on a sharded matrix."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._core import MATRIX, Input, Shape, describe, is_tracked, real_input, uncompiled
from .._base import Operator
from .._dense import BoundDense, Full
from .._grid import Grid
from .shard import COLUMNS, ROWS, Shard, View
from .team import Split


class Sharded(Full):
    """A dense matrix whose products are requests to all the processes.

    `token`, of shape (1, 1), stands for it in autograd, and has its dtype and device. Its gradient
    gathers in the shards.
    """

    parameters = {"token": MATRIX}

    def __init__(self, shard: Shard, token: Tensor) -> None:
        self.shard, self.token, self.view = shard, token, View(shard.sizes)
        self.matrix_shape = shard.shape
        real_input(shard.ask(Shard.extremes), "A")

    def inputs(self, shape: Shape) -> Iterator[Input]:
        yield describe("A", self.token, MATRIX, shape)

    def output_shape(self, shape: Shape) -> Shape:
        return self.matrix_shape[:1]

    def forward(self, x: Tensor) -> Tensor:
        return _Product.apply(self, False, x, self.token)

    def adjoint(self, y: Tensor) -> Tensor:
        return _Product.apply(self, True, y, self.token)

    @property
    def is_narrow(self) -> bool:
        return self.shard.matrix.dtype == torch.float32 and not self.view.is_centred

    def squared(self, like: Tensor) -> Sharded:
        return self.replace(view=self.view._replace(is_squared=True))

    def centred(self, share: Tensor) -> tuple[Sharded, Tensor]:
        """With the columns' means under `share`, (..., m), taken off; and those, as constants."""
        share = share.detach().reshape(-1, share.shape[-1]).mean(0, keepdim=True)
        means = self.product(share, True)[0]
        self.shard.ask(Shard.centre, self.sent(means, COLUMNS))
        return self.replace(view=self.view._replace(is_centred=True)), means

    def columns(self, index: Tensor, like: Tensor) -> Tensor:
        wanted, places = index.unique(return_inverse=True)
        if not self._may_gather(len(wanted)):
            raise ValueError(
                "this problem needs most of A on one process, so A cannot be sharded for it"
            )
        return self._gathered(self._narrowed(wanted).view)[places]

    def restrict(self, index: Tensor) -> Operator:
        """A small working set is gathered, unless it is tall and its rows are spread already."""
        part = self._narrowed(index)
        is_spread = self.shard.axis == ROWS and len(index) < self.size[0]
        if is_spread or not self._may_gather(len(index)) or is_tracked(self.token):
            return part
        return BoundDense(self._gathered(part.view).T[None])

    def gram(self, axis: int, weights: Tensor, index: Tensor | None = None) -> Tensor:
        """Kᵀdiag(weights)K for `ROWS`, on each item's columns `index`; K diag(weights) Kᵀ else."""
        part = self
        if index is not None:
            used, index = index.unique(return_inverse=True)
            part = self._narrowed(used)
        weights = weights.expand(-1, self.size[axis])
        return self.shard.ask(Shard.gram, part.view, axis, index, part.sent(weights, axis))

    def product(self, v: Tensor, is_adjoint: bool) -> Tensor:
        """Unseen by autograd."""
        sent = self.sent(v, ROWS if is_adjoint else COLUMNS)
        return self.shard.ask(Shard.product, self.view, sent, is_adjoint)

    def sent(self, v: Tensor, axis: int) -> Tensor | Split:
        """What the processes need of a vector with an entry for each row or each column."""
        return Split(v, self.view.sizes) if axis == self.shard.axis else v

    def _may_gather(self, count: int) -> bool:
        """Up to half of an even shard."""
        return 2 * count * self.shard.team.size <= self.shard.shape[1]

    def _narrowed(self, index: Tensor) -> Sharded:
        index = index if self.view.kept is None else self.view.kept[index]
        view = self.view._replace(kept=index, sizes=self.shard.sizes_within(index))
        return self.replace(view=view, shape=(len(index),))

    def _gathered(self, view: View) -> Tensor:
        """The view's columns, (k, m). Those of the last working set do not travel again."""
        assert view.kept is not None
        shard, index, dtype = self.shard, view.kept, self.token.dtype
        key = "gathered", view.is_centred, view.is_squared, dtype
        known, columns = shard.cache.get(key, (index[:0], self.token.new_empty(0, self.size[0])))
        if len(new := index[~torch.isin(index, known)]):
            missing = view._replace(kept=new, sizes=shard.sizes_within(new))
            known = torch.cat([known, new])
            columns = torch.cat([columns.detach(), shard.ask(Shard.columns, missing, dtype)])
        known, order = known.sort()
        columns = columns.index_select(0, order[torch.searchsorted(known, index)])
        shard.cache[key] = index, columns
        return columns


def sharded_part(K: Operator) -> Sharded | None:
    """K if it is sharded, or its first block if that is and an intercept's column follows."""
    first = K.blocks[0] if isinstance(K, Grid) and K.blocks else K
    return first if isinstance(first, Sharded) else None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, op: Sharded, is_adjoint: bool, v: Tensor, token: Tensor) -> Tensor:
        ctx.op, ctx.is_adjoint = op, is_adjoint
        if ctx.needs_input_grad[3]:
            ctx.save_for_backward(v)
        return op.product(v, is_adjoint)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, incoming: Tensor) -> tuple:
        op, (*_, for_vector, for_matrix) = ctx.op, ctx.needs_input_grad
        if for_matrix:
            (v,) = ctx.saved_tensors
            left, right = (v, incoming) if ctx.is_adjoint else (incoming, v)
            sides = op.sent(left, ROWS), op.sent(right, COLUMNS)
            op.shard.ask(Shard.add_to_gradient, op.view, *sides)
        pulled = op.product(incoming, not ctx.is_adjoint) if for_vector else None
        return None, None, pulled, torch.zeros_like(op.token) if for_matrix else None
