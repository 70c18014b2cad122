"""The logarithmic barriers of the orthant and of the semidefinite cone."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core import SCALAR, Batched, anywhere, eigh, eigvalsh, nonzero
from ..jacobians import Diagonal, Jacobian
from ._barriers import barrier_jacobian, barrier_prox, pair_sums
from ._box import Box
from ._common import Penalty
from ._perturbation import barrier
from ._semidefinite import PSD, EigenvalueAtom

_LAG = 0.3  # the error that a stale eigenbasis may cause, beside the argument's last move


def _barrier(x: Tensor, lam: Tensor) -> Tensor:
    outside = x <= 0
    terms = -lam * x.masked_fill(outside, 1.0).log()
    return terms.masked_fill(outside & (lam > 0), torch.inf).sum(-1)


class NegLog(Penalty):
    """−lam Σ log xᵢ. With lam = 0 it is the set x ≥ 0.

    Args:
        lam: The factor, not negative, (...).
    """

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

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(w[:, :1]), w.relu()

    def _domain(self) -> Box:
        zero = torch.zeros_like(self.lam[:1])
        return Box().replace(shape=self.shape, lower=zero, upper=zero + math.inf)

    def _recession_function(self) -> Box:
        return self._domain()  # log(t)/t vanishes


class NegLogDet(Penalty, EigenvalueAtom):
    """−lam log det X on symmetric positive definite matrices.

    The argument has shape (n, n), or (C, n, n) for a sum of C.

    Args:
        lam: The factor, not negative, (...).
    """

    parameters = {"lam": SCALAR}
    tracker: _LaggedBasis | None = None

    def approximate(self) -> NegLogDet:
        return self.replace(tracker=_LaggedBasis())

    def prox(self, u: Tensor, step: Tensor) -> Tensor:
        matrices, strength = self.matrices(u), (step * self.lam)[..., None]
        if self.tracker and (estimate := self.tracker.prox(matrices, strength)) is not None:
            return estimate.flatten(1)
        eigenvalues, basis = eigh(matrices)
        if self.tracker:
            self.tracker.basis = basis
        return self.compose(barrier_prox(eigenvalues, strength)[0], basis)

    def value(self, x: Tensor) -> Tensor:
        matrices = x.unflatten(-1, (-1, *self.shape[-2:])).nan_to_num(0.0, 0.0, 0.0)
        matrices = (matrices + matrices.mT) / 2
        lower, failed = torch.linalg.cholesky_ex(matrices)
        if not anywhere(failed > 0):
            return 2 * _barrier(lower.diagonal(dim1=-2, dim2=-1).flatten(1), self.lam)
        # A failed factor would pass NaN to the gradient, and eigvalsh to the Hessian at a tie.
        failed, identity = failed[..., None] > 0, torch.ones_like(matrices[..., 0]).diag_embed()
        lower = torch.linalg.cholesky_ex(torch.where(failed[..., None], identity, matrices)).L
        pivots = lower.diagonal(dim1=-2, dim2=-1).square()
        factors = torch.where(failed, eigvalsh(matrices.detach()), pivots)
        return _barrier(factors.flatten(1), self.lam)

    def linearize(self, u: Tensor, step: Tensor) -> tuple[Tensor, Jacobian]:
        eigenvalues, basis = self.decompose(u)
        values, roots = barrier_prox(eigenvalues, (step * self.lam)[..., None])
        return self.compose(values, basis), barrier_jacobian(basis, values.detach(), roots.detach())

    def _expansion(self, u: Tensor, step: Tensor) -> Tensor:
        return barrier(*self.decompose(u), self._change(u), (step * self.lam)[..., None]).flatten(1)

    def domain_support(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return self._domain().domain_support(w)

    def _domain(self) -> PSD:
        return PSD().replace(shape=self.shape)

    def _recession_function(self) -> PSD:
        return self._domain()  # log(t)/t vanishes


class _LaggedBasis(Batched):
    """The prox to first order about an earlier eigenbasis, for as long as that is accurate."""

    def __init__(self) -> None:
        self.basis: Tensor | None = None
        self.last: Tensor | None = None

    def prox(self, matrices: Tensor, strength: Tensor) -> Tensor | None:
        basis, last, self.last = self.basis, self.last, matrices
        if basis is None or last is None:
            return None
        turned = basis.mT @ matrices @ basis
        diagonal = turned.diagonal(dim1=-2, dim2=-1)
        values, roots = barrier_prox(diagonal, strength)
        diagonal.zero_()
        # Estimate the second-order term.
        inverse = pair_sums(roots).reciprocal_()
        error = (
            4 * strength / roots * (turned.square().mul_(inverse).div_(roots[..., None, :])).sum(-1)
        )
        move = torch.linalg.matrix_norm(matrices - last)
        if not (torch.linalg.vector_norm(error, dim=-1) <= _LAG * move).all():
            return None
        turned.mul_(pair_sums(values)).mul_(inverse)
        diagonal.copy_(values)
        return basis @ turned @ basis.mT
