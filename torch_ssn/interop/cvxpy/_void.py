"""Linear rows that are zero but for rounding, and so constrain nothing.

I − B·pinv(B) has such rows, and so has the imaginary part of tr(AX) = b for a computed Hermitian A.
`solve` scales each row to unit size, and would enforce them. CVXPY's other solvers have absolute
tolerances, so problems written for those count on such rows being ignored.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._maps import Constant, Inputs, summed
from ._table import ONE, Table

NEGLIGIBLE = 1e-11  # a larger coefficient or offset is always meant, however large the others are
_ROUNDING = 1024 * np.finfo(float).eps  # of a short computation, relative to its operands


class VoidRows:
    """Finds the rows aᵀx + b with a negligible b, and an a at the rounding level of its family.

    A family is the rows of all constraints of one type and size. That joins the real and imaginary
    parts of a constraint and those written in a loop, but seldom the rows that CVXPY adds itself.
    Its scale is the mean norm of its rows. Where it has no offsets it may be rounding throughout,
    so the scale is then at least 1. With offsets, tiny rows are taken to be in tiny units.
    """

    def __init__(self, families: np.ndarray) -> None:
        self.families = Constant(families)
        self.counts = Constant(np.bincount(families).astype(float))

    @staticmethod
    def of(table: Table, constraints: Sequence[Any], rows: np.ndarray) -> VoidRows | None:
        """For some `rows` of the constraints' `table`. None if no parameters can make one void."""
        own = table.take(rows)
        is_large = (own.slots == ONE) & (abs(own.values) > NEGLIGIBLE)
        if len(np.unique(own.rows[is_large & (own.columns != ONE)])) == len(rows):
            return None
        labels: dict[tuple, int] = {}
        families = np.repeat(
            [labels.setdefault((type(own), own.size), len(labels)) for own in constraints],
            [own.size for own in constraints],
        )
        return VoidRows(np.unique(families[rows], return_inverse=True)[1])

    def __call__(self, norms: Tensor, offsets: Tensor, inputs: Inputs) -> Tensor:
        """Whether each row is void, from ‖a‖ and b, which are (..., rows)."""
        families = self.families(inputs)
        counts = self.counts(inputs)

        def family_mean(values: Tensor) -> Tensor:
            return (summed(values, families, len(counts)) / counts).index_select(-1, families)

        offsets = offsets.abs()
        scale = family_mean(norms)
        scale = torch.where(family_mean(offsets) == 0, scale.clamp_min(1.0), scale)
        return (norms <= (_ROUNDING * scale).clamp_max(NEGLIGIBLE)) & (offsets <= NEGLIGIBLE)
