"""Second-order expansions of functions of eigenvalues and singular values.

Each takes a decomposition, which is constant, and a `change` of the matrix, whose value is zero.
The sums Σₖ f[λᵢ, λₖ, λⱼ] HᵢₖHₖⱼ over second divided differences factor into a few matrix products.
Those divide only by sums, and by gaps between different pieces of f, so ties do no harm.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import nonzero
from ._barriers import pair_sums

Decomposition = tuple[Tensor, Tensor, Tensor]  # U, the descending σ, and Vᴴ


def change_of(u: Tensor) -> Tensor:
    return u - u.detach()


def reciprocal_where(mask: Tensor, values: Tensor) -> Tensor:
    return torch.where(mask, values, torch.inf).reciprocal()


def decoupled(values: Tensor, change: Tensor, apart: Tensor) -> tuple[Tensor, Tensor]:
    """A unitary Q, and D that is zero where `apart`: diag(values) + change = Q (diag + D) Qᴴ."""
    inverse_gaps = -reciprocal_where(apart, _gaps(values))
    half = torch.where(apart, change / 2, change) @ (change * inverse_gaps)
    change = change + half + half.mH
    turn = change * inverse_gaps
    return torch.ones_like(values).diag_embed() + turn + turn @ turn / 2, change * ~apart


def piecewise_linear(
    values: Tensor,
    basis: Tensor,
    change: Tensor,
    pieces: Tensor,
    slopes: Tensor,
    function: Callable[[Tensor], Tensor],
) -> Tensor:
    """A traceable `function` of the eigenvalues, of one slope among those of one piece."""
    turn, within = decoupled(values, _in_basis(basis, change), _apart(values, pieces))
    moves = within.diagonal(dim1=-2, dim2=-1)
    image = (within - moves.diag_embed()) * pair_sums(slopes / 2)
    basis = basis @ turn
    return basis @ (image + function(values + moves).diag_embed()) @ basis.mT


def barrier(values: Tensor, basis: Tensor, change: Tensor, strength: Tensor) -> Tensor:
    """(X + √(X² + 4 strength))/2."""
    change, roots = _in_basis(basis, change), (values.square() + 4 * strength.detach()).sqrt()
    shift = 4 * change_of(strength).expand_as(values).diag_embed()
    root = _root_change(roots, pair_sums(values) * change + change @ change + shift)
    return basis @ ((values + roots).diag_embed() + change + root) @ basis.mT / 2


def leading_part(
    parts: Decomposition, change: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """UΣVᴴ, UVᴴ and tr Σ, (..., 1, 1), over the `chosen` singular values."""
    left, singular, right = parts
    size = nonzero(singular[..., :1])  # keeps the powers of σ in range
    singular, size = singular / size, size[..., None]
    rows, gram = _rows_and_gram((left, singular, right), change / size)
    turn, within = decoupled(singular.square(), gram, _apart(singular, chosen))
    left, rows = left @ turn, chosen[..., None] * (turn.mH @ rows)
    root = _root_change(singular, within * (chosen[..., None] & chosen[..., None, :]))
    inverse = _inverse(reciprocal_where(chosen & (singular > _eps(singular)), singular), root)
    total = (singular * chosen + root.diagonal(dim1=-2, dim2=-1).real).sum(-1)
    return size * (left @ rows), left @ inverse @ rows, size * total[..., None, None]


def saturation(parts: Decomposition, change: Tensor, knee: float) -> Tensor:
    """U σ²/(σ² + knee²) Vᴴ, as √W (W + knee²)⁻¹ X with W = XXᴴ."""
    left, singular, _ = parts
    rows, gram = _rows_and_gram(parts, change)
    root = singular.diag_embed() + _root_change(singular, gram)
    return left @ root @ _inverse((singular.square() + knee**2).reciprocal(), gram) @ rows


def singular_bends(parts: Decomposition, change: Tensor) -> Tensor:
    """The second-order terms of the singular values.

    A tie or a zero is a kink. The terms left out there vanish on the curves that keep the tie or
    the zero, which solutions follow, and those of a tie cancel in its sum.
    """
    left, singular, right = parts
    rows, floor = left.mH @ change, _eps(singular) ** 0.5 * singular[..., :1, None]
    top, gaps, sums = rows @ right.mH, _gaps(singular), pair_sums(singular)
    inverse_sums = reciprocal_where(sums > floor, sums)
    within = _squares(top + top.mH) * reciprocal_where(gaps.abs() > floor, gaps)
    within = within + _squares(top - top.mH) * inverse_sums
    outside = _squares(rows - top @ right).sum(-1) * inverse_sums.diagonal(dim1=-2, dim2=-1)
    return within.sum(-1) / 4 + outside


def eigenvectors(
    values: Tensor, basis: Tensor, change: Tensor, count: int, apart: Tensor
) -> Tensor:
    """The first `count` eigenvectors, which turn towards those that they are `apart` from."""
    return basis @ decoupled(values, _in_basis(basis, change), apart)[0][..., :count]


def _rows_and_gram(parts: Decomposition, change: Tensor) -> tuple[Tensor, Tensor]:
    """UᴴX, and the change of its Gram matrix from diag(σ²)."""
    left, singular, right = parts
    rows, change = singular[..., None] * right, left.mH @ change
    half = (rows + change / 2) @ change.mH
    return rows + change, half + half.mH


def _root_change(roots: Tensor, change: Tensor) -> Tensor:
    """√(diag(roots²) + change) − diag(roots)."""
    sums = pair_sums(roots)
    inverse_sums = reciprocal_where(sums > _eps(sums) * roots.amax(-1)[..., None, None], sums)
    first = change * inverse_sums
    return first - (first @ first) * inverse_sums


def _inverse(reciprocals: Tensor, change: Tensor) -> Tensor:
    """(diag(1/reciprocals) + change)⁻¹."""
    ratio = reciprocals[..., None] * change
    return reciprocals.diag_embed() + (ratio @ ratio - ratio) * reciprocals[..., None, :]


def _apart(values: Tensor, pieces: Tensor) -> Tensor:
    """The pairs on different pieces, but for those that meet at a kink to within rounding."""
    floor = _eps(values) ** (2 / 3) * values.abs().amax(-1)[..., None, None]
    return (pieces[..., None] != pieces[..., None, :]) & (_gaps(values).abs() > floor)


def _in_basis(basis: Tensor, change: Tensor) -> Tensor:
    change = basis.mT @ change @ basis
    return (change + change.mT) / 2


def _gaps(values: Tensor) -> Tensor:
    return values[..., :, None] - values[..., None, :]


def _squares(entries: Tensor) -> Tensor:
    return (entries * entries.conj()).real  # `abs` has no second derivative at 0


def _eps(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps
