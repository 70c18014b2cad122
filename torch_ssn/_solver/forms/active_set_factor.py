"""The factor of a reduced problem on an active set, which serves both a step and backward."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import gather, norm, padded_nonzero, scatter_sum, times
from ..._linalg import Definite, MixedCholesky, Mixing, substitute
from .kept_factor import Adjoints, KeptFactor
from .quadratic_program import Dual
from .reduced import Reduced

_LARGEST_BIAS = 1e-5  # of δ, beyond which the factor counts as singular


class ActiveSetFactor(KeptFactor):
    """H + δ on each item's active entries, factored."""

    index: Tensor | None
    mixed: MixedCholesky | None = None  # in place of `matrix` and `lower`

    def __init__(self, reduced: Reduced, active: Tensor, width: int, mixing: Mixing | None) -> None:
        self.reduced = reduced
        self.is_dual = isinstance(reduced, Dual)
        self.size = active.shape[-1]
        self.w = active
        self.index, mask = (
            (None, active) if 4 * width + 24 > 3 * self.size else padded_nonzero(active, width)
        )
        self.mask = mask = mask.to(reduced.scale.dtype)
        self.delta = torch.finfo(mask.dtype).eps ** 0.77
        extra = (1 + self.delta) - mask
        extra = extra if reduced.ridge is None else extra + self.of(reduced.ridge)
        is_formed = reduced.gram is not None
        mixing = mixing if mixing and mixing.pays(mask.shape[-1], is_formed) else None
        if mixing and not is_formed:
            rows = reduced.some_columns(self.index) * mask.unsqueeze(2)
            self.mixed = MixedCholesky(Definite(rows, None, extra), mixing)
            return
        self.matrix = (reduced.block(self.index) * mask.unsqueeze(1)).mul_(mask.unsqueeze(2))
        if mixing:
            self.mixed = MixedCholesky(Definite(None, self.matrix, extra), mixing)
        else:
            self.matrix.diagonal(dim1=-2, dim2=-1).add_(extra)
            self.lower = torch.linalg.cholesky_ex(self.matrix.mT).L

    def of(self, v: Tensor) -> Tensor:
        """The active entries."""
        return self.mask * (v if self.index is None else gather(v, self.index))

    def spread(self, v: Tensor) -> Tensor:
        return v if self.index is None else scatter_sum(v, self.index, self.size)

    def apply(self, v: Tensor) -> Tensor:
        """The matrix times each item's row vectors, (B, r, width)."""
        return torch.bmm(v, self.matrix) if self.mixed is None else self.mixed.matrix.apply(v)

    def solve(self, rhs: Tensor) -> Tensor:
        return substitute(self.lower, rhs) if self.mixed is None else self.mixed.solve(rhs)

    def for_backward(self) -> ActiveSetFactor:
        self.reduced = self.reduced.for_backward()
        vars(self).pop("matrix", None)
        return self

    @property
    def entries(self) -> int:
        own = self.lower.numel() if self.mixed is None else self.mixed.entries
        return own + (self.reduced.columns.numel() if isinstance(self.reduced, Dual) else 0)

    def adjoints(self, x_cotangent: Tensor, y_cotangent: Tensor | None) -> Adjoints:
        reduced = self.reduced
        if isinstance(reduced, Dual):
            half = reduced.halved(x_cotangent)
            rhs = times(half, reduced.columns.mT)
            if y_cotangent is not None and (m := reduced.row_count):
                rhs[:, :m].addcmul_(reduced.scale[:, :m], y_cotangent)
        else:
            rhs = reduced.scale * x_cotangent
        first = self.solve(self.of(rhs))
        bias = self.solve(first).mul_(self.delta)
        is_left = ~(norm(bias) <= _LARGEST_BIAS * norm(first))
        step = self.spread(first.add_(bias))
        of_x = of_w = reduced.scale * step
        if isinstance(reduced, Dual):
            of_x = reduced.halved(half - times(step, reduced.columns), transposed=True)
        return Adjoints(of_x, of_w, self.w, is_left)
