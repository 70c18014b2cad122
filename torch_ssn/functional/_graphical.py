"""Sparse inverse covariance matrices."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch

from .._core import (
    MATRIX,
    Frame,
    anywhere,
    describe,
    eager,
    eigvalsh,
    flag_input,
    real_input,
    widest_dtype,
)
from .._problem import Problem, Solution, Term, solve
from ..atoms import L1, NegLogDet
from ..atoms._internal import weigh
from ..operators import Diagonal
from ._arrays import as_tensors, check_axes
from ._help import documented
from ._keywords import CallSettings, Unpack
from ._sparse_pca import square_matrix


@documented
@eager
def graphical_lasso(
    S: Any,
    lam: Any,
    *,
    weights: Any = None,
    penalize_diagonal: bool = False,
    **settings: Unpack[CallSettings],
) -> Solution:
    """min −log det X + ⟨S, X⟩ + lam Σ wᵢⱼ|Xᵢⱼ|, the sum over i ≠ j unless `penalize_diagonal`.

    Args:
        S: The covariance matrix, (..., n, n). Only S + Sᵀ matters. It may be singular if lam is
            positive.
        weights: w, one for each entry, (..., n, n); 1 by default. Only w + wᵀ matters, and inf
            forbids an edge.
        penalize_diagonal: Whether the sum includes i = j.

    Returns:
        A `Solution` whose `x` is the precision matrix X, (..., n, n).

    Example:
        >>> F.graphical_lasso(torch.tensor([[1.0, 0.6], [0.6, 1.0]]), 0.1).x
        tensor([[ 1.3333, -0.6667],
                [-0.6667,  1.3333]])
    """
    S = check_axes(square_matrix(S, "S"), "S", 2)
    lam = real_input(lam, "lam", nonnegative=True)
    weights = real_input(
        1.0 if weights is None else weights, "weights", nonnegative=True, allow_inf=True
    )
    shape = tuple(S.shape[-2:])
    inputs = [describe("S", S, MATRIX, ()), *L1(lam, weights).inputs(shape)]
    Frame.of(inputs)  # refuses batches that do not broadcast or fit
    S, weights, level = as_tensors(S=S, weights=weights, lam=lam)
    if not flag_input(penalize_diagonal, "penalize_diagonal"):
        diagonal = torch.eye(shape[0], dtype=torch.bool, device=S.device)
        weights = torch.where(diagonal, 0.0, weights)
    weights = weights.expand(*weights.shape[:-2], *shape)
    S, weights = (S + S.mT) / 2, (weights + weights.mT) / 2

    penalties = weigh(level[..., None, None], weights).detach()
    variances = (S.detach() + penalties).diagonal(dim1=-2, dim2=-1)
    if anywhere((variances <= 0) | variances.isinf()):
        raise ValueError(
            "S has a variance that is not positive, or its weight is inf, so no X is optimal; "
            "drop that variable, or set penalize_diagonal=True with finite weights"
        )
    # In units of the standard deviations one step size suits all entries.
    units = variances.sqrt().unsqueeze(-1) * variances.sqrt().unsqueeze(-2)
    unpenalized = (penalties == 0).flatten(-2).all(-1)
    if anywhere(unpenalized):
        spectrum = eigvalsh((S.detach() / units).to(widest_dtype(S.device)))
        if anywhere(unpenalized & (spectrum[..., 0] <= 4 * shape[0] * torch.finfo(S.dtype).eps)):
            raise ValueError("S is singular and lam is 0, so no X is optimal; raise lam")

    barrier = Term(NegLogDet(), Diagonal(units, name="S"))
    solution = solve(Problem(shape, p=L1(lam, weights), terms=[barrier], c=S), **settings)
    return dataclasses.replace(
        solution,
        x=(solution.x + solution.x.mT) / 2,
        duals=(solution.duals[0] * units,),
        objective=solution.objective + variances.log().sum(-1),
    )
