"""Sparse principal components, by the convex relaxation over the Fantope."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core import MATRIX, Frame, describe, eager, integer_input, real_input
from .._problem import Problem, Solution, Term, solve
from .._solver import precision
from ..atoms import L1, Fantope
from ..atoms._internal import leading_eigenvectors, weigh
from ._help import documented
from ._keywords import CallSettings, Unpack


@dataclass(frozen=True, eq=False)
class SparsePCASolution(Solution):
    """The `Solution` of `sparse_pca`.

    `x` is the relaxed projector X, (..., n, n). The components are computed from it when asked for.
    """

    _covariance: Any = field(default=None, repr=False)
    _rank: int = field(default=1, repr=False)

    @property
    @eager
    def loadings(self) -> Tensor:
        """Orthonormal columns, (..., n, rank), that span the leading eigenspace of X.

        They are uncorrelated under S, in order of variance, with their largest entries positive.
        """
        X = self.x.to(self._covariance.dtype)
        basis = leading_eigenvectors(X, self._rank, "loadings", as_subspace=True)
        unused = X.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) == 0
        basis = _zeroed(basis, unused)
        if self._rank > 1:
            covariance = basis.mT @ self._covariance @ basis
            basis = basis @ leading_eigenvectors(covariance, self._rank, "loadings")
        size = basis.detach().abs()
        # Of entries that tie for largest the first decides, so that rounding cannot flip a sign.
        pivot = (size >= (1 - 1e-4) * size.amax(-2, keepdim=True)).byte().argmax(-2, keepdim=True)
        return (basis * basis.detach().gather(-2, pivot).sign()).to(self.x.dtype)

    @property
    @eager
    def explained_variance(self) -> Tensor:
        """vᵀSv for each loading v, (..., rank)."""
        loadings = self.loadings.to(self._covariance.dtype)
        return (loadings * (self._covariance @ loadings)).sum(-2).to(self.x.dtype)


@documented
@eager
def sparse_pca(
    S: Any, lam: Any, *, rank: int = 1, weights: Any = None, **settings: Unpack[CallSettings]
) -> SparsePCASolution:
    """min −⟨S, X⟩ + lam Σ wᵢⱼ|Xᵢⱼ| with 0 ⪯ X ⪯ I and tr X = rank.

    Args:
        S: The covariance matrix, (..., n, n). Only S + Sᵀ matters.
        rank: The number of components.
        weights: w, one for each entry, (..., n, n); 1 by default.

    Returns:
        A `SparsePCASolution` with X in `x`, (..., n, n), and the components in `loadings`,
        (..., n, rank).

    Example:
        >>> S = torch.tensor([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]])
        >>> F.sparse_pca(S, 0.1).loadings.flatten()
        tensor([0.7071, 0.7071, 0.0000])
    """
    S, rank = square_matrix(S, "S"), integer_input(rank, "rank", minimum=1)
    shape, penalty = tuple(S.shape[-2:]), L1(lam, weights)
    inputs = [describe("S", S, MATRIX, ()), *penalty.inputs(shape)]
    frame = Frame.of(inputs, precision(dict(settings)))
    S, factors = frame.tensor(S), None if weights is None else frame.tensor(penalty.weights)
    penalties = weigh(frame.tensor(penalty.lam)[..., None, None], factors)

    # As Xⱼⱼ ≥ 0, the diagonal's penalty is linear. Left in the ℓ1 term, it would take the square of
    # a small loading for a zero, and the gradient would pin that row.
    diagonal = torch.eye(shape[0], dtype=torch.bool, device=frame.device)
    is_linear = diagonal & penalties.isfinite()
    linear, penalties = (torch.where(own, penalties, 0.0) for own in (is_linear, ~is_linear))
    terms = [Term(L1(1.0, penalties))]
    found = solve(Problem(shape, p=Fantope(rank), terms=terms, c=linear - S), **settings)

    # The ℓ1 term's copy of X has the exact zeros off the diagonal.
    zeros = found.arguments[0] == 0
    zeros = (zeros & zeros.mT) | diagonal
    rounding = 10 * found.residual[..., None, None] + torch.finfo(frame.dtype).eps
    empty = zeros.all(-1, keepdim=True) & (found.x.detach() <= rounding)
    zeros = torch.where(diagonal, empty, zeros) & found.solved[..., None, None]
    dtype = frame.result_dtype
    results: dict[str, Any] = {
        "x": _zeroed(found.x, zeros).to(dtype),
        "duals": ((found.duals[0] + linear).to(dtype),),
        "objective": found.objective.to(dtype),
        "residual": found.residual.to(dtype),
    }
    return SparsePCASolution(**vars(found) | results, _covariance=(S + S.mT) / 2, _rank=rank)


def square_matrix(value: Any, name: str) -> Any:
    matrix = real_input(value, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), not {tuple(matrix.shape)}")
    return matrix


def _zeroed(values: Tensor, where: Tensor) -> Tensor:
    """Remove the rounding at `where`, and keep the derivative."""
    return values - values.detach() * where
