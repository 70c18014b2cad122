"""Sparse principal components, by the convex relaxation over the Fantope."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._binding import MATRIX, Frame, describe
from .._inputs import integer_input, real_input
from .._problem import Problem, Term
from .._solution import Solution
from .._solve import solve
from ..atoms import L1, Fantope


@dataclass(frozen=True, eq=False)
class SparsePCASolution(Solution):
    """`x` is the relaxed projector X. The components are computed from it when asked for."""

    _covariance: Any = field(default=None, repr=False)
    _rank: int = field(default=1, repr=False)

    @property
    def loadings(self) -> Tensor:
        """Orthonormal columns, (..., n, rank), that span the leading eigenspace of X.

        They are uncorrelated under S, in order of variance, with their largest entries positive.
        """
        X = self.x.to(self._covariance.dtype)
        basis = _leading_eigenvectors(X, self._rank, as_subspace=True)
        unused = X.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) == 0
        basis = _zeroed(basis, unused)
        if self._rank > 1:
            basis = basis @ _leading_eigenvectors(basis.mT @ self._covariance @ basis, self._rank)
        size = basis.detach().abs()
        # Of entries that tie for largest the first decides, so that rounding cannot flip a sign.
        pivot = (size >= (1 - 1e-4) * size.amax(-2, keepdim=True)).byte().argmax(-2, keepdim=True)
        return (basis * basis.detach().gather(-2, pivot).sign()).to(self.x.dtype)

    @property
    def explained_variance(self) -> Tensor:
        """vᵀSv for each loading v, (..., rank)."""
        loadings = self.loadings.to(self._covariance.dtype)
        return (loadings * (self._covariance @ loadings)).sum(-2).to(self.x.dtype)


def sparse_pca(
    S: Any, lam: Any, *, rank: int = 1, weights: Any = None, **settings: Any
) -> SparsePCASolution:
    """min −⟨S, X⟩ + lam Σ wᵢⱼ|Xᵢⱼ| with 0 ⪯ X ⪯ I and tr X = rank. Only S + Sᵀ matters."""
    S, rank = square_matrix(S, "S"), integer_input(rank, "rank", minimum=1)
    penalty = Term(L1(lam, weights))
    solution = solve(
        Problem(S.shape[-2:], p=Fantope(rank), terms=[penalty], c=_negated(S)), **settings
    )

    # The ℓ1 term's copy of X has the exact zeros.
    assert solution._state is not None
    zeros = (solution._state.z == 0).reshape(solution.x.shape) & solution.solved[..., None, None]
    solution = dataclasses.replace(solution, x=_zeroed(solution.x, zeros & zeros.mT))
    covariance = Frame.of([describe("x", solution.x, MATRIX, ())]).tensor(S)
    return SparsePCASolution(
        **vars(solution), _covariance=(covariance + covariance.mT) / 2, _rank=rank
    )


def square_matrix(value: Any, name: str) -> Any:
    matrix = real_input(value, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), not {tuple(matrix.shape)}")
    return matrix


def _negated(array: Any) -> Any:
    is_float = array.is_floating_point() if isinstance(array, Tensor) else array.dtype.kind == "f"
    return (
        -array if is_float else -(array.long() if isinstance(array, Tensor) else array.astype(int))
    )


def _zeroed(values: Tensor, where: Tensor) -> Tensor:
    """Remove the rounding at `where`, and keep the derivative."""
    return values - values.detach() * where


def _leading_eigenvectors(matrix: Tensor, count: int, as_subspace: bool = False) -> Tensor:
    """With first derivatives by perturbation theory, finite at repeated eigenvalues.

    `as_subspace` leaves out rotations among the vectors, which may share one eigenvalue.
    """
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrix.detach()))
    leading = vectors[..., :count]
    gaps = values[..., None, :count] - values[..., :, None]
    apart = gaps.abs() > torch.finfo(gaps.dtype).eps ** 0.5 * values.abs().amax(-1)[..., None, None]
    if as_subspace:
        apart[..., :count, :] = False
    coupling = vectors.mT @ ((matrix - matrix.detach()) @ leading)
    return leading + vectors @ (coupling / torch.where(apart, gaps, torch.inf))
