"""Results of eigh and svd with two derivatives, where those of autograd would divide by zero."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core import eigh, is_tracked, svd, svdvals
from ..jacobians import Diagonal, SingularSpectral, Unfolding
from ._perturbation import change_of, eigenvectors, saturation, singular_bends
from ._taylor import with_second_order


def singular_values(u: Tensor, unfolding: Unfolding, name: str) -> Tensor:
    """Of the matrices in u, (B, C, m). `name` is for the error that a third derivative raises."""
    if not is_tracked(u):
        return svdvals(unfolding.matrices(u))

    def expansion(u: Tensor, left: Tensor, singular: Tensor, right: Tensor) -> Tensor:
        return singular_bends((left, singular, right), unfolding.matrices(change_of(u)))

    matrices = unfolding.matrices(u.clone())  # the FFT of torch 2.7 refuses an expanded tangent
    left, singular, right = svd(matrices.detach())
    linear = singular + ((left.mH @ change_of(matrices)) * right.conj()).sum(-1).real
    return with_second_order(linear, name, expansion, u, left, singular, right)


def saturated(u: Tensor, unfolding: Unfolding, knee: float, name: str) -> Tensor:
    """u, with knee s²/(s² + knee²) for each singular value s. That has slopes below 1."""

    def expansion(u: Tensor, left: Tensor, s: Tensor, right: Tensor) -> Tensor:
        change = unfolding.matrices(change_of(u))
        return knee * unfolding.vector(saturation((left, s, right), change, knee))

    left, s, right = svd(unfolding.matrices(u.detach()))
    values = knee * s.square() / (s.square() + knee**2)
    slopes = 2 * knee**3 * s / (s.square() + knee**2).square()
    jacobian = SingularSpectral(
        unfolding, left, right, s, values, slopes, s.shape[-1], Diagonal(slopes.flatten(1))
    )
    linear = unfolding.vector((left * values.unsqueeze(-2)) @ right) + jacobian.apply(change_of(u))
    return with_second_order(linear, name, expansion, u, left, s, right)


def leading_eigenvectors(
    matrix: Tensor, count: int, name: str, as_subspace: bool = False
) -> Tensor:
    """Of symmetric matrices, (..., n, count). Derivatives are finite at repeated eigenvalues.

    `as_subspace` leaves out rotations among the vectors, which may share one eigenvalue.
    """

    def gaps_of(values: Tensor, width: int) -> tuple[Tensor, Tensor]:
        gaps = values[:, None, :width] - values[:, :, None]
        apart = (
            gaps.abs() > torch.finfo(gaps.dtype).eps ** 0.5 * values.abs().amax(-1)[:, None, None]
        )
        apart[:, count:, count:] = False
        if as_subspace:
            apart[:, :count, :count] = False
        return gaps, apart

    def expansion(u: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
        apart = gaps_of(values, values.shape[-1])[1]
        return eigenvectors(values, vectors, change_of(u), count, apart)

    u = matrix.reshape(-1, *matrix.shape[-2:])
    values, vectors = (part.flip(-1) for part in eigh(u.detach()))
    leading, (gaps, apart) = vectors[..., :count], gaps_of(values, count)
    coupling = vectors.mT @ (change_of(u) @ leading)
    linear = leading + vectors @ (coupling / torch.where(apart, gaps, torch.inf))
    result = with_second_order(linear, name, expansion, u, values, vectors)
    return result.reshape(*matrix.shape[:-1], count)
