"""The prepared call of a dense quadratic program."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._compiled import ABSENT, QUADRATIC, Found, differentiate, records
from ..._core import ENTRYWISE, MATRIX, Shape
from ..._solver import Settings, crew, shares_gram
from ..negligible_rows import negligible_share
from ..problem import Constraint, Problem
from ..solution import Solution
from .call import Prepared, Role, Unsuited, sum_of_outer_products

_MATRIX, _SIDE = Role(MATRIX, is_data=True), Role(ENTRYWISE, is_finite=False)
_FIRST_BLOCK = 4
_BELOW, _ABOVE = np.full((1, 1), -math.inf), np.full((1, 1), math.inf)


class Program(Prepared):
    """Its slots are Q, c and the two bounds, and then A, lower and upper for each block of rows."""

    family = QUADRATIC

    def __init__(
        self, slots: Sequence[Any], options: tuple, settings: Settings, backend: str
    ) -> None:
        Q, c, *bounds = slots[:_FIRST_BLOCK]
        matrices = slots[_FIRST_BLOCK::3]
        if any(np.ndim(matrix) < 2 for matrix in (Q, *matrices)):
            raise Unsuited
        n = Q.shape[-1]
        if c is not None and tuple(np.shape(c)[-1:]) != (n,):
            raise Unsuited
        self.heights = [matrix.shape[-2] for matrix in matrices]
        self.has_bounds = any(bound is not None for bound in bounds)
        self.in_place = _FIRST_BLOCK if len(matrices) == 1 else -1
        self.duals = tuple((m,) for m in self.heights)
        no_bounds = (_BELOW, _ABOVE) if self.has_bounds else (ABSENT, ABSENT)
        self.defaults = ABSENT, ABSENT, *no_bounds, *(ABSENT, _BELOW, _ABOVE) * len(matrices)
        items: list[Shape] = [(n, n), (n,), (n,), (n,)]
        items += [item for m in self.heights for item in ((m, n), (m,), (m,))]
        super().__init__(slots, items, (sum(self.heights), n), settings, backend)
        places = {0: "Q"} | dict.fromkeys(range(_FIRST_BLOCK, len(slots), 3), "A")
        self.per_item_matrices = [
            (k, name) for k, name in places.items() if not self.slots[k].is_summed
        ]
        self.negligible = negligible_share(self.frame)

    @staticmethod
    def roles(count: int) -> Sequence[Role]:
        blocks = (count - _FIRST_BLOCK) // 3
        return (
            _MATRIX,
            Role(ENTRYWISE, is_data=True),
            _SIDE,
            _SIDE,
            *(_MATRIX, _SIDE, _SIDE) * blocks,
        )

    def data(self, values: Sequence[Any], for_gradient: bool) -> records.QuadraticData:
        Q, c, lower_bound, upper_bound, *rows = [
            default if slot is None else slot.array(value)
            for slot, value, default in zip(self.slots, values, self.defaults)
        ]
        if not rows:
            rows = [np.empty((1, 0, self.sizes.columns)), ABSENT, ABSENT]
        elif len(rows) > 3:
            rows = [self._joined(rows[k::3]) for k in range(3)]
        A, lower, upper = rows
        shares = shares_gram(Q, A, self.has_bounds, self.sizes.batch)
        return records.QuadraticData(
            Q, c, A, lower, upper, lower_bound, upper_bound, self.negligible, shares
        )

    def _joined(self, blocks: list[np.ndarray]) -> np.ndarray:
        whole = np.empty((max(map(len, blocks)), self.sizes.rows, *blocks[0].shape[2:]))
        for block, rows in zip(blocks, self.blocks):
            whole[:, rows] = block
        return whole

    def gradients(
        self, kept: Any, found: Found, given: records.Cotangents, wanted: Sequence[bool]
    ) -> tuple[list[Tensor | None], np.ndarray | None]:
        blocks = range(_FIRST_BLOCK, len(wanted), 3)
        names = [name for k, name in self.per_item_matrices if wanted[k]]
        own, count = differentiate(kept, found, given, names, crew())
        x, y, m = found.answers.x, found.answers.y, self.sizes.rows
        arrays: list[Any] = [own.Q, own.c, None, None]
        if self.has_bounds:
            arrays[2:] = own.lower[:, m:], own.upper[:, m:]
        if wanted[0] and self.slots[0].is_summed:
            half = sum_of_outer_products((own.c - own.adjoint, x))  # twice (½ωx − u)xᵀ
            arrays[0] = (half + half.T) / 4
        for k, rows in zip(blocks, self.blocks):
            lower, upper = own.lower[:, rows], own.upper[:, rows]
            in_A = own.A[:, rows]
            if wanted[k] and self.slots[k].is_summed:
                in_A = sum_of_outer_products((y[:, rows], own.adjoint), (-(lower + upper), x))
            arrays += in_A, lower, upper
        tensors = [s.gradient(g) if w else None for s, g, w in zip(self.slots, arrays, wanted)]
        return tensors, None if count == self.sizes.batch else own.verdict

    def in_general(self, values: Sequence[Any], solve: Callable[[Problem], Solution]) -> Solution:
        Q, c, *bounds = values[:_FIRST_BLOCK]
        rows = [Constraint(*values[k : k + 3]) for k in range(_FIRST_BLOCK, len(values), 3)]
        box = bounds if self.has_bounds else None
        return solve(Problem(self.sizes.columns, Q=Q, c=c, bounds=box, constraints=rows))
