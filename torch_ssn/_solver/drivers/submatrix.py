"""Sparse low-rank matrices from a few rows and columns, with a multiplier for all the others.

Any Y with |Y| ≤ B, the entries' penalties, bounds min −⟨S, X⟩ + Σ B|X| from below by minus the
leading eigenvalues of S − Y. The submatrix's multiplier is extended to such a Y, and the rows in
which that fails join the submatrix.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._core import dot, eigh, largest, norm, orthonormal_basis, random_like, times
from ...atoms._internal import soft_threshold
from ..forms import PenalisedFantope, Submatrix, leading_rows, used_rows
from ..model import Iterate, Task
from .base import InnerSolver, Proposal

_ROUGH = 1e-3  # the tolerance for as long as rows are found missing
_POWER_STEPS = 300
_EXTENSION_STEPS = 25
_SPARE = 4  # eigenvectors followed beyond the rank
_SUBSPACE_STEPS = 12


def submatrix(task: Task, solve: InnerSolver, largest_share: float) -> Proposal:
    """It gives up once an item needs more than `largest_share` of the rows."""
    model = task.model
    problem = PenalisedFantope(model)
    order = problem.order
    given_S, given_B = (
        v.expand(len(task.like), order**2).unflatten(-1, (order, order))
        for v in (-problem.cost, problem.weights())
    )
    S = (given_S + given_S.mT) / 2
    B = (given_B + given_B.mT) / 2
    rank = problem.least_rank(task.like)
    final_tol = solve.goal.tol / 4
    inner_tol = max(_ROUGH, final_tol)
    point, vector = _guess(S, B, rank) if task.start is None else (task.start, None)
    chosen = used_rows(point.z, order, solve.goal.tol)
    score = soft_threshold(S, B).norm(dim=-1)
    count = _row_count(chosen, rank)
    while count <= largest_share * order and solve.next_round():
        # Solve on the submatrix, unless the guess has settled. U spans the range of its X.
        rows = leading_rows(chosen, score, count)
        part = Submatrix(rows, order)
        found = part.point(point)
        tol = inner_tol if vector is None else final_tol
        if vector is None:
            inner = Task(task.like, part.model(model), found)
            found = solve(inner, tol=tol, verify=tol <= final_tol).iterate
            U = _range(found.x.unflatten(-1, (count, count)), 4 * tol)
        else:
            U = vector.gather(-1, rows).unsqueeze(-1)
        chosen = torch.zeros_like(chosen).scatter_(-1, rows, True)

        # Extend the multiplier. Mirrored entries share it as they share their penalty.
        Y, misses = _extended(S, B, rows, U, -found.y.view(-1, count, count))
        y = -(Y * (given_B / B).nan_to_num_(1.0)).flatten(1)
        point = part.embedded(found, model.zeros(task.like).replace(y=y))

        # X must span the leading eigenvectors of S − Y: an invariant space, with nothing above it.
        size = largest(S.flatten(1))
        violated = (misses > tol * size) & ~chosen
        if not violated.any():
            basis = U.new_zeros(len(U), order, U.shape[-1])
            basis.scatter_(1, rows.unsqueeze(-1).expand_as(U), U)
            violated = _rows_of_higher_eigenvectors(S - Y, basis, tol * size, count)
            violated = violated & ~chosen if vector is None else violated
        vector = None
        chosen = chosen | violated
        score = misses + violated * size
        if violated.any():
            count = _row_count(chosen, rank)
        elif tol <= final_tol:
            break
        else:
            inner_tol = final_tol
    return Proposal(point)


def _row_count(chosen: Tensor, rank: int) -> int:
    return max(int(chosen.sum(-1).max()), rank + 1)


def _range(X: Tensor, least: float) -> Tensor:
    values, vectors = eigh(X.nan_to_num(0.0))
    is_kept = values > least
    return (vectors * is_kept.unsqueeze(1))[..., -max(int(is_kept.sum(-1).max()), 1) :]


def _guess(S: Tensor, B: Tensor, rank: int) -> tuple[Iterate, Tensor | None]:
    """From thresholded power iterations, each on what the earlier ones leave.

    At rank 1 the vector is returned too, unless none has settled. It is often the solution.
    """
    excess, left, X = soft_threshold(S, B), S, torch.zeros_like(S)
    strength = S.diagonal(dim1=1, dim2=2) + (
        excess - excess.diagonal(dim1=1, dim2=2).diag_embed()
    ).norm(dim=-1)
    tiny, B = torch.finfo(S.dtype).tiny ** 0.25, B.nan_to_num(posinf=1e30)
    for component in range(rank):
        first = strength.argmax(-1, keepdim=True)
        u = excess.take_along_dim(first.unsqueeze(-1), 1).squeeze(1) * (strength > -math.inf)
        u = u.scatter(-1, first, u.gather(-1, first).abs().clamp_min(tiny))
        u = u / norm(u)
        shift = norm(times(u, excess)) / 2 + largest(B.flatten(1)).minimum(
            largest(S.flatten(1))
        )  # against oscillation
        for step in range(_POWER_STEPS if rank == 1 else _POWER_STEPS // 10):
            previous, u = u, soft_threshold(times(u, left).addcmul_(shift, u), times(u.abs(), B))
            u = torch.where(u.any(-1, keepdim=True), u / norm(u), previous)
            if step % 10 == 9 and (settled := norm(u - previous) < 1e-11).all():
                break
        X.baddbmm_(u.unsqueeze(2), u.unsqueeze(1))
        if component + 1 < rank:
            image = times(u, left)
            left = torch.baddbmm(
                left,
                image.unsqueeze(2),
                (image / dot(u, image)).nan_to_num_(0, 0, 0).unsqueeze(1),
                alpha=-1,
            )
            strength = strength.masked_fill(u != 0, -math.inf)
    Y = torch.where(X == 0, S - excess, B * X.sign())
    point = Iterate(X.flatten(1), -Y.flatten(1), X.flatten(1))
    return point, u if rank == 1 and settled.any() else None


def _extended(
    S: Tensor, B: Tensor, rows: Tensor, U: Tensor, inner: Tensor
) -> tuple[Tensor, Tensor]:
    """Y, and for each row how far S − Y is from leaving the range of U invariant."""
    columns = rows.unsqueeze(1).expand(-1, S.shape[-1], -1)
    wanted, bound = S.gather(-1, columns), B.gather(-1, columns)
    # Each other row of Y is the nearest to that of S with (S − Y)U = 0: clip(S + shifts Uᵀ).
    inside = rows.unsqueeze(-1).expand_as(inner)
    wanted = wanted.scatter(1, inside, 0.0)
    shifts, sizes = (
        wanted.new_zeros(*wanted.shape[:2], U.shape[-1]),
        U.abs() * U.abs().sum(-1, keepdim=True),
    )
    least = 100 * torch.finfo(S.dtype).eps * U.shape[1] * wanted.abs().max()
    for _ in range(_EXTENSION_STEPS):
        moved = torch.baddbmm(wanted, shifts, U.mT)
        clipped = moved.clamp(-bound, bound)
        misses = (wanted - clipped) @ U
        change = misses / ((moved == clipped).to(U.dtype) @ sizes).clamp_min(1e-2 / U.shape[1])
        if change.abs().max() <= least:
            break
        shifts += change
    clipped = clipped.scatter(1, inside, (inner + inner.mT) / 2)
    Y = S.clamp(-B, B).scatter_(-1, columns, clipped).scatter_(1, columns.mT, clipped.mT)
    return Y, misses.norm(dim=-1)


def _rows_of_higher_eigenvectors(matrix: Tensor, basis: Tensor, slack: Tensor, most: int) -> Tensor:
    """The main rows of any eigenvector outside `basis` that has a higher eigenvalue than it."""
    inside = (
        (basis * (matrix @ basis))
        .sum(1)
        .masked_fill_(~basis.any(1), math.inf)
        .amin(-1, keepdim=True)
    )
    order = matrix.shape[-1]
    vectors = random_like(slack, order * _SPARE).view(-1, order, _SPARE).abs()
    blocks = []
    for _ in range(min(_SUBSPACE_STEPS, (order - basis.shape[-1]) // _SPARE)):
        vectors = orthonormal_basis(vectors - basis @ (basis.mT @ vectors))
        blocks.append(vectors)
        vectors = matrix @ vectors
    if not blocks:
        return torch.zeros_like(basis[..., 0], dtype=torch.bool)
    krylov = orthonormal_basis(torch.cat([basis, *blocks], -1))[..., basis.shape[-1] :]
    values, turn = eigh((krylov.mT @ matrix @ krylov).nan_to_num_(0, 0, 0))
    mass = ((krylov @ turn).square() * (values > inside + slack).unsqueeze(1)).sum(-1)
    least = mass.topk(min(max(most // 2, 8), order)).values[:, -1:]
    return (mass >= least) & (mass > 1e-3 * largest(mass))
