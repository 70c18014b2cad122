"""What a solve returns, and how it reports failure."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core import Shape, Status
from .._solver import StageRecord
from .._storage import Stored

S = TypeVar("S", bound="Solution")


class WarmStart(NamedTuple):
    """The solver's last iterate, flat and detached."""

    x: Tensor
    y: Tensor
    z: Tensor
    shapes: tuple[Shape, ...] = ()  # of the constraints and terms, which come first in y and z
    is_paired: bool = False  # they end in an axis of 2, which holds a complex number


@dataclass(frozen=True, eq=False)
class Solution(Stored):
    """The result of a solve. Every tensor starts with the batch shape."""

    x: Any
    """The minimiser, (..., *shape); a dict of tensors if the problem has named blocks."""
    duals: tuple[Tensor, ...]
    """One multiplier ν per constraint, then one per term, with 0 ∈ ∂p + c + Qx + Σ opᵀν.
    Each has the shape of its op x."""
    objective: Tensor
    """The optimal value, (...); inf if infeasible, and −inf if unbounded."""
    status: Tensor
    """Codes of `Status`, (...)."""
    residual: Tensor
    """The largest relative KKT residual or gap, (...)."""
    iterations: Tensor
    """Newton steps, those of inner solves included, (...)."""
    intercept: Tensor | None = None
    """Of a regression model; zero unless one was fitted."""
    _state: WarmStart | None = field(default=None, repr=False)
    trace: tuple[StageRecord, ...] = field(default=(), repr=False, kw_only=True)
    """One `StageRecord` for each stage that ran."""

    @property
    def solved(self) -> Tensor:
        """Whether each item's status is `Status.SOLVED`, (...)."""
        return self.status == Status.SOLVED

    @property
    def arguments(self) -> tuple[Tensor, ...]:
        """op x for each constraint, then for each term, as its prox leaves it.

        Each is within the tolerance of op x, lies in the domain, and has exact zeros. They carry
        no gradient.
        """
        if self._state is None:
            return ()
        z, shapes = self._state.z.to(self.residual.dtype), self._state.shapes
        starts = accumulate(map(math.prod, shapes), initial=0)
        blocks = (z.narrow(-1, start, math.prod(shape)) for start, shape in zip(starts, shapes))
        found = (v.reshape(self.status.shape + shape).clone() for v, shape in zip(blocks, shapes))
        return tuple(map(_from_pairs, found) if self._state.is_paired else found)

    def _viewed_as(self: S, shape: Shape, rows: Shape, is_paired: bool) -> S:
        """With x in `shape`, and the last term's vectors in `rows`.

        If `is_paired`, each two entries of those and of the intercept make one complex number.
        """
        assert self._state is not None
        pair = (2,) * is_paired

        def view(flat: Tensor, own: Shape) -> Tensor:
            array = flat.reshape(self.status.shape + own + pair)
            return _from_pairs(array) if is_paired else array

        shapes = (*self._state.shapes[:-1], rows + pair)
        return replace(
            self,
            x=view(self.x, shape),
            duals=(*self.duals[:-1], view(self.duals[-1], rows)),
            intercept=None if self.intercept is None else view(self.intercept, ()),
            _state=self._state._replace(shapes=shapes, is_paired=is_paired),
        )

    def _as_start(self) -> Solution:
        """A copy that holds no autograd graph, and only what a warm start reads."""
        nothing: Any = None
        return Solution(nothing, (), nothing, nothing, nothing, nothing, _state=self._state)

    def _upgrade(self, state: dict[str, Any], version: int) -> None:
        if "trace" in state:
            return
        state["trace"] = ()
        if state["_state"] is not None and state["duals"]:  # the iterate had no shapes yet
            shapes = tuple(tuple(dual.shape[state["status"].ndim :]) for dual in state["duals"])
            state["_state"] = state["_state"]._replace(shapes=shapes)


def _from_pairs(pairs: Tensor) -> Tensor:
    return torch.complex(*pairs.to(torch.promote_types(pairs.dtype, torch.float32)).unbind(-1))
