"""The logarithmic barriers of the orthant and of the semidefinite cone."""

from __future__ import annotations

import torch
from torch import Tensor

from .._binding import SCALAR
from ..jacobians import Diagonal, Jacobian, SymmetricSpectral
from ._common import Penalty, nonzero, safe_sqrt
from ._semidefinite import EigenvalueAtom


def barrier_prox(u: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    """The root x ≥ 0 of x² − ux = strength, and r = √(u² + 4 strength). The slope is x/r."""
    root = safe_sqrt(u.square() + 4 * strength)
    positive = u >= 0
    # Each sign of u has its own form that is free of cancellation.
    larger = (root + torch.where(positive, u, -u)) / 2
    return torch.where(positive & (larger > 0), larger, strength / nonzero(larger)), root


def _barrier(x: Tensor, lam: Tensor) -> Tensor:
    outside = x <= 0
    terms = -lam * x.masked_fill(outside, 1.0).log()
    return terms.masked_fill(outside & (lam > 0), torch.inf).sum(-1)


class NegLog(Penalty):
    """−lam Σ log xᵢ. With lam = 0 it is the set x ≥ 0."""

    parameters = {"lam": SCALAR}
    separable = True
    finite = False

    def value(self, x: Tensor) -> Tensor:
        return _barrier(x, self.lam)

    def nearest_to_origin(self, zeros: Tensor) -> Tensor:
        return zeros

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        x, root = barrier_prox(u, step * self.lam)
        return x, Diagonal(x / nonzero(root))


class NegLogDet(Penalty, EigenvalueAtom):
    """−lam log det X on symmetric positive definite matrices; with shape (C, n, n), a sum of C."""

    parameters = {"lam": SCALAR}

    def value(self, x: Tensor) -> Tensor:
        matrices = x.unflatten(-1, (-1, *self.shape[-2:])).nan_to_num(0.0, 0.0, 0.0)
        return _barrier(torch.linalg.eigvalsh((matrices + matrices.mT) / 2).flatten(1), self.lam)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        eigenvalues, basis = self.decompose(u)
        values, roots = barrier_prox(eigenvalues, (step * self.lam)[..., None])
        return self.compose(values, basis), barrier_jacobian(basis, values.detach(), roots.detach())


def barrier_jacobian(basis: Tensor, values: Tensor, roots: Tensor) -> SymmetricSpectral:
    """Of `barrier_prox` on eigenvalues, by divided differences that hold for equal ones too."""
    weights = _pair_sums(values) / nonzero(_pair_sums(roots))
    slopes = Diagonal(weights.diagonal(dim1=-2, dim2=-1).flatten(1))
    return SymmetricSpectral(basis, weights, slopes)


def _pair_sums(values: Tensor) -> Tensor:
    return values[..., :, None] + values[..., None, :]
