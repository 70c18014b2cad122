"""Dense least squares, and its reduced form, in which w is a scaled x and φ is p."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._core import first_positive, times
from ..._linalg import column_gram
from ...atoms import Kink
from ...operators._internal import sharded_part
from ..model import Iterate, Model
from ..scaling import column_steps
from .fits import SmoothFit, slopes_of
from .reduced import Reduced, gram_of, is_wide

_LARGEST_SHARED = 1 << 20  # entries of H; picking from a larger one waits for memory


class DenseLeastSquares(SmoothFit):
    """min p(x) + ½ Σ weightᵢ (Kx − b)ᵢ² + ⟨c, x⟩ + ½⟨x, Qx⟩, where the weights are `curvature`.

    K is dense, or else there is no fit, and Q is not known to be definite.
    """

    @staticmethod
    def matches(model: Model) -> bool:
        K = model.K
        if sharded_part(K) is not None and K.size[0] < K.size[1]:
            return False  # the wide form holds the columns
        return model.g.quadratic and (K.is_dense or (K.cost == 0 and model.Q_root is None))

    def slopes(self, like: Tensor) -> Kink | None:
        """p as one kink at 0 in each entry, if it is that. It reads the values of bounds."""
        return slopes_of(self.model.p, like)


class Primal(Reduced):
    def __init__(self, fit: DenseLeastSquares, like: Tensor) -> None:
        model = fit.model
        m, n = model.K.size
        weights = fit.curvature().sqrt()
        target = model.g.gradient(like.new_zeros(len(like), m)).div_(-weights).nan_to_num_(0.0)
        # One weight for all the rows only rescales w, so a shared matrix stays shared.
        rows = None
        if weights.shape[-1] > 1 or model.Q is not None:
            rows = weights
            weights = torch.ones_like(weights[:1, :1])
        self.is_wide = model.Q is None and is_wide(m, n)
        if self.is_wide:
            columns = _weighted_columns(model, rows, like)
            unit = column_steps(model.p, columns.square().sum(-1)).sqrt_()
            self.scale = unit / first_positive(weights)
            self.target = target
            self.linear = None if model.c is None else self.scale * model.c
            self.columns = columns * unit.unsqueeze(-1)
            if len(columns) == 1 and n**2 <= min(len(like) * m**2 / 4, _LARGEST_SHARED):
                self.gram = gram_of(self.columns)  # for the items to pick their active entries from
        else:  # scaling the Gram matrix spares a copy of a tall one
            gram, moment = _normal_equations(model, rows, target, like)
            gram = gram if model.Q is None else gram + model.Q.to_dense(like)
            unit = column_steps(model.p, gram.diagonal(dim1=-2, dim2=-1)).sqrt_()
            self.scale = unit / first_positive(weights)
            self.linear = moment.mul_(-unit)
            self.gram = gram.mul_(unit.unsqueeze(1)).mul_(unit.unsqueeze(2))
            if model.c is not None:
                self.linear = torch.addcmul(self.linear, self.scale, model.c)
        self.scale = self.scale.expand(-1, n)
        if (kink := fit.slopes(like)) is None:
            self.atom = model.p
        else:
            self.has_sign_constraints = not model.p.finite
            self.left = kink.left * self.scale
            self.right = kink.right * self.scale
            self.ridge = None if kink.ridge is None else kink.ridge * self.scale.square()

    def variable(self, model: Model, at: Iterate) -> Tensor:
        return at.x / self.scale

    def for_backward(self) -> Reduced:
        return super().for_backward().replace(columns=None)

    def point(self, model: Model, w: Tensor) -> Iterate:
        x = self.scale * w
        z = model.K.forward(x)
        return Iterate(x, -model.g.gradient(z), z)


def _weighted_columns(model: Model, rows: Tensor | None, like: Tensor) -> Tensor:
    columns = model.K.to_dense(like).mT
    return columns if rows is None else columns * rows.unsqueeze(1)


def _normal_equations(
    model: Model, rows: Tensor | None, target: Tensor, like: Tensor
) -> tuple[Tensor, Tensor]:
    """MᵀM and Mᵀtarget, for M = diag(rows) K."""
    if sharded_part(model.K) is None:
        columns = _weighted_columns(model, rows, like)
        return gram_of(columns), times(target, columns.mT)
    rows = like.new_ones(1, 1) if rows is None else rows
    return column_gram(model.K, rows.square()), model.K.adjoint(rows * target)
