"""One process's part of a matrix, and the requests that all the parts answer together."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import collected_warnings, value_range, warn
from .._base import Operator
from .._dense import BoundDense, Dense, Narrow
from .team import Team

ROWS, COLUMNS = 0, 1
_PIECE = 1 << 22  # entries; a Gram matrix is summed over pieces of at most this size
_PIECES = 4  # and over at least this many a shard, where they have to travel


class View(NamedTuple):
    """Which matrix a request is about."""

    sizes: tuple[int, ...]  # of each process's part, along the sharded axis
    kept: Tensor | None = None  # some sorted columns, or all
    is_centred: bool = False
    is_squared: bool = False


class Shard:
    """`matrix` is this process's rows or columns. Only the leader gets a request's answer."""

    def __init__(self, team: Team, matrix: Tensor, axis: int, sizes: tuple[int, ...]) -> None:
        self.team, self.matrix, self.axis, self.sizes = team, matrix.detach(), axis, sizes
        self.start = sum(sizes[: team.rank])
        m, n = matrix.shape
        self.shape = (sum(sizes), n) if axis == ROWS else (m, sum(sizes))
        self.means: Tensor | None = None
        self.gradient: Tensor | None = None
        self.cache: dict[Any, Any] = {}  # for one `lead`

    def lead(self, work: Callable[[], Any]) -> Any:
        """The leader does `work` and the others serve it. All get its result, warnings or error."""
        try:
            result, error, notes = self._direct(work) if self.team.is_leader else self._serve()
        finally:
            self.cache = {}
        for note in notes:
            warn(note)
        if error is not None:
            raise error
        return result

    def _direct(self, work: Callable[[], Any]) -> tuple:
        with collected_warnings() as notes:
            try:
                result, error = work(), None
            except Exception as failure:
                if "unanswered" in self.cache:  # the others are not listening
                    raise
                result, error = None, failure
        return self.team.share((None, result, error, notes))[1], error, notes

    def _serve(self) -> tuple:
        while True:
            name, *arguments = self.team.share()
            if name is None:
                return tuple(arguments)
            getattr(self, name)(*arguments)

    def ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        """For the leader: have every process run `request`, one of the methods below."""
        self.cache["unanswered"] = True
        with torch.no_grad():
            answer = request(self, *self.team.share((request.__name__, *arguments))[1:])
        del self.cache["unanswered"]
        return answer

    def extremes(self) -> Tensor:
        """The least and the greatest entry of each part."""
        ends = value_range(self.matrix) if self.matrix.numel() else (0.0, 0.0)
        return self.team.joined(self.matrix.new_tensor(ends), [2] * self.team.size)

    def centre(self, means: Tensor) -> None:
        self.means = means

    def product(self, view: View, v: Tensor, is_adjoint: bool) -> Tensor:
        block = self._block(view, v.dtype)
        image = block.adjoint(v) if is_adjoint else block.forward(v)
        is_partial_sum = is_adjoint == (self.axis == ROWS)
        return self.team.total(image) if is_partial_sum else self.team.joined(image, view.sizes)

    def columns(self, view: View, dtype: torch.dtype) -> Tensor:
        """As the rows of a (k, m) tensor."""
        part = self._restricted(view, dtype).to_dense(self.matrix)[0].T
        return self.team.joined(part, view.sizes, 1 - self.axis)

    def gram(self, view: View, axis: int, index: Tensor | None, weights: Tensor) -> Tensor:
        """Σ weightsᵢ aᵢaᵢᵀ over the rows or the columns, on each item's entries `index`."""
        lines = self._block(view, weights.dtype).to_dense(weights)[0]
        lines = lines if axis == ROWS else lines.T
        size = max(_PIECE // (sum(view.sizes) if axis != self.axis else lines.shape[1]), 1)
        if axis != self.axis:
            size = min(size, -(-len(lines) // (_PIECES * self.team.size)))
        total: Any = None  # stays so on those that only send their pieces
        for piece, own in zip(lines.split(size), weights.split(size, -1)):
            if axis != self.axis:
                piece = self.team.joined(piece, view.sizes)
                if not self.team.is_leader:
                    continue
            picked = piece.T[None] if index is None else piece.T[index]
            addend = (picked * own.unsqueeze(1)) @ picked.mT
            total = addend if total is None else total.add_(addend)
        return self.team.total(total) if axis == self.axis else total

    def add_to_gradient(self, view: View, left: Tensor, right: Tensor) -> None:
        """Add leftᵀright to the gradient in this part."""
        if self.gradient is None:
            self.gradient = torch.zeros_like(self.matrix)
        left, right = (v.flatten(0, -2).to(self.matrix.dtype) for v in (left, right))
        if view.kept is None:
            self.gradient.addmm_(left.T, right)
        else:
            self.gradient.index_add_(1, self._own(view.kept), left.T @ right)

    def sizes_within(self, index: Tensor) -> tuple[int, ...]:
        """Those of the parts, once only the sorted columns `index` are left."""
        if self.axis == ROWS:
            return self.sizes
        edges = index.new_tensor(list(accumulate(self.sizes, initial=0)))
        return tuple(torch.searchsorted(index, edges).diff().tolist())

    def _own(self, index: Tensor) -> Tensor:
        if self.axis == ROWS:
            return index
        return (
            index[(index >= self.start) & (index < self.start + self.matrix.shape[1])] - self.start
        )

    def _restricted(self, view: View, dtype: torch.dtype) -> Operator:
        block: Dense = BoundDense(self.matrix[None])
        means = self.means
        if view.kept is not None:
            index = self._own(view.kept)
            block, means = block.restrict(index), None if means is None else means[index]
        if view.is_centred and means is not None:
            block = BoundDense(block.matrix - means)
        like = self.matrix.new_zeros(1, 1, dtype=dtype)
        is_narrow = view.kept is None and block.cost and block.matrix.itemsize < dtype.itemsize
        result = Narrow(block.matrix, like) if is_narrow else block.converted(dtype)
        return result.squared(like) if view.is_squared else result

    def _block(self, view: View, dtype: torch.dtype) -> Operator:
        """It is kept for the whole matrix and for the latest working set."""
        index, blocks = None, self.cache.setdefault("whole", {})
        if view.kept is not None:
            index, blocks = self.cache.get("part", (None, None))
            if index is None or not torch.equal(index, view.kept):
                index, blocks = self.cache["part"] = view.kept, {}
        key = view.is_centred, view.is_squared, dtype
        if key not in blocks:
            blocks[key] = self._restricted(view, dtype)
        return blocks[key]
