"""Rows of a constraint that hold nothing but rounding errors, as I − B·pinv(B) can.

The solver does not depend on the units of a row, so it enforces such a row like any other. It may
also be a true row in tiny units, so it is named in a warning, and not dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from .._core import Frame, inspect, scatter_sum, warn
from ..atoms import Box
from ..operators import Dense, Operator, Sparse

# A row's norm over the largest one's, as a power of the data's eps: 2.4e-14, or 9.5e-7 in float32.
_NEGLIGIBLE = 0.87
_NAMED = 5


def negligible_share(frame: Frame) -> float:
    return max(frame.rounding, torch.finfo(frame.dtype).eps) ** _NEGLIGIBLE


def negligible_rows(box: Box, blocks: Sequence[Operator], frame: Frame) -> Tensor | None:
    """A mask, (B or 1, m), or None unless the `blocks` are stored matrices of several rows.

    Such a row is not 0, but negligible beside the largest. It has a side of 0, and none that is
    tiny too, which would show that its units are meant.
    """
    if blocks[0].size[0] < 2 or not all(isinstance(block, Dense | Sparse) for block in blocks):
        return None
    norms = reduce(torch.hypot, (_row_norms(block, frame) for block in blocks))
    threshold = negligible_share(frame)
    longest = norms.amax(-1, keepdim=True)
    is_negligible = (norms > 0) & (norms <= threshold * longest)
    lower = box.lower.detach().abs()
    upper = box.upper.detach().abs()
    other = lower.maximum(upper)
    has_no_units = (lower.minimum(upper) == 0) & ((other == 0) | (other > threshold**0.5 * longest))
    return is_negligible & has_no_units


def _row_norms(block: Operator, frame: Frame) -> Tensor:
    if isinstance(block, Dense):
        return torch.linalg.vector_norm(block.matrix.detach(), dim=-1)
    assert isinstance(block, Sparse)
    rows = block.pattern.columns if block.by_columns else block.pattern.rows
    return scatter_sum(block.values.detach().square(), rows.long()[None], block.size[0]).sqrt()


def warn_of_negligible_rows(mask: Tensor, constraint: int) -> None:
    """For the result of `negligible_rows` on the constraint with that index."""
    in_any_item = mask.any(0)
    rows = inspect(in_any_item, lambda found: found.nonzero()[:, -1].unique().tolist())
    if rows:
        named = ", ".join(map(str, rows[:_NAMED])) + ", ..." * (len(rows) > _NAMED)
        warn(
            f"row{'s' * (len(rows) > 1)} {named} of the matrix of constraint {constraint} may hold "
            "only rounding errors, but every row is enforced, however small. Set such a row to 0, "
            "or scale it up if it is meant."
        )
