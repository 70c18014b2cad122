"""Cholesky factors in float32, whose solves are refined in float64.

An item whose matrix is too ill-conditioned for that gets a float64 factor of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from .._core import Batched, first_positive, largest, norm, partition
from .factor import Cholesky, substitute

_LEAST_PIVOT = 3e-6  # of its diagonal entry; with a smaller one, refinement gains no digit
_ERROR = 1e-10  # relative, that is estimated to be left after refinement
_REFINEMENTS = 5
_SETBACKS = 2  # factorisations on which most items fell back, after which a solve stops trying


class Mixing:
    """One solve's choice of precision. A matrix is tried in float32 from `least_order` on, or from
    `least_formed` on if it has been formed in float64 already."""

    def __init__(self, least_order: int = 0, least_formed: int = 0) -> None:
        self.least_order, self.least_formed, self.setbacks = least_order, least_formed, 0

    def pays(self, order: int, is_formed: bool = False) -> bool:
        least = self.least_formed if is_formed else self.least_order
        return order >= least and self.setbacks < _SETBACKS


@dataclass(eq=False)
class Definite(Batched):
    """rows · rowsᵀ + square + diag(diagonal). At least one of the first two is given."""

    rows: Tensor | None
    square: Tensor | None
    diagonal: Tensor

    def formed(self, dtype: torch.dtype) -> Tensor:
        if self.rows is None:
            matrix = cast(Tensor, self.square).to(dtype, copy=True)
        else:
            rows = self.rows.to(dtype)
            matrix = rows @ rows.mT
            matrix = matrix if self.square is None else matrix.add_(self.square.to(dtype))
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.diagonal.to(dtype))
        return matrix

    def apply(self, v: Tensor) -> Tensor:
        """To each item's row vectors, (B, r, order)."""
        image = v * self.diagonal.unsqueeze(1)
        if self.rows is not None:
            image = image.baddbmm_(v @ self.rows, self.rows.mT)
        return image if self.square is None else image.baddbmm_(v, self.square)


class MixedCholesky:
    """Solves as accurately as a float64 factor would."""

    def __init__(self, matrix: Definite, mixing: Mixing) -> None:
        self.matrix, self.mixing = matrix, mixing
        single = matrix.formed(torch.float32)
        diagonal = single.diagonal(dim1=-2, dim2=-1)
        self.lower, failed = torch.linalg.cholesky_ex(single.mT)
        pivots = self.lower.diagonal(dim1=-2, dim2=-1).square() / diagonal
        self.scale = diagonal.sqrt()
        self.is_double = torch.zeros_like(failed, dtype=torch.bool)
        self.doubles: list[tuple[Tensor, Cholesky]] = []
        self.singles = len(single)
        self._fall_back((failed > 0) | ~(pivots.amin(-1) >= _LEAST_PIVOT))

    @property
    def name(self) -> str:
        return "mixed" if self.singles else "dense"

    @property
    def entries(self) -> int:
        return self.lower.numel() + sum(part.numel() for part in self.matrix.tensors())

    def solve(self, rhs: Tensor) -> Tensor:
        solution = self._refined(rhs) if self.singles else torch.empty_like(rhs)
        for items, factor in self.doubles:
            solution.index_copy_(0, items, factor.solve(rhs[items]))
        return solution

    def _refined(self, rhs: Tensor) -> Tensor:
        solution = self._rough(rhs)
        size = last = norm(solution * self.scale)
        for _ in range(_REFINEMENTS):
            step = self._rough(rhs - self.matrix.apply(solution.unsqueeze(1)).squeeze(1))
            solution += step
            # The next correction would be smaller than this one by about the last ratio.
            length = norm(step * self.scale)
            is_done = (length * (length / last).fmin(length.new_ones(())) <= _ERROR * size)[:, 0]
            is_done, last = is_done & size[:, 0].isfinite() | self.is_double, length
            if is_done.all():
                return solution
        self._fall_back(~is_done)
        return solution

    def _rough(self, rhs: Tensor) -> Tensor:
        unit = first_positive(largest(rhs))  # keeps it within the range of float32
        return unit * substitute(self.lower, (rhs / unit).float())

    def _fall_back(self, which: Tensor) -> None:
        if not (count := int(which.sum())):
            return
        items, self.is_double = partition(which.unsqueeze(-1), count)[0], self.is_double | which
        part = self.matrix if count == len(which) else self.matrix.select(items)
        self.doubles.append((items, Cholesky(part.formed(torch.float64))))
        self.mixing.setbacks += 2 * count > len(which)
        self.singles -= count
