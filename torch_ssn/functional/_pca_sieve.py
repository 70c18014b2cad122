"""One sparse component from a few rows and columns, with a certificate for the whole matrix.

Any Y with |Y| ≤ B, the entries' penalties, bounds the objective from below by minus the largest
eigenvalue of S − Y. The submatrix's multiplier is extended to such a Y.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._problem import Solution, WarmStart
from .._solver import Settings
from ..atoms._internal import soft_threshold

LEAST_ORDER = 64
_LARGEST_SHARE = 0.8  # of the rows, beyond which the whole problem is solved
_ROUNDS = 4
_POWER_STEPS = 300
_NEWTON_STEPS = 25

Solver = Callable[..., Solution]  # (S, penalties, **settings)


def solve_by_sieving(
    solve: Solver, S: Tensor, B: Tensor, warm_start: Any = None, **settings: Any
) -> Solution:
    """For one S, and a finite B with a zero diagonal. Without a certificate, this finds a start."""
    options, began = Settings.of(settings), time.perf_counter()
    tol, n = options.tolerance(S.dtype), len(S)
    covariance, reach = ((part + part.mT).detach() / 2 for part in (S, B))

    def remaining(steps: Any) -> dict[str, Any]:
        limit = options.time_limit and max(options.time_limit + began - time.perf_counter(), 0)
        return settings | {"max_iter": max(options.max_iter - int(steps), 0), "time_limit": limit}

    if not isinstance(warm_start, Solution | None):
        return solve(S, B, warm_start=warm_start, **settings)  # which names the error
    state = None if warm_start is None else warm_start._state
    if state is not None and state.x.shape == state.y.shape == (1, n * n):
        X, Y = state.z.to(S).view(n, n), -state.y.to(S).view(n, n)
    else:
        X, Y = _guess(covariance, reach)
    chosen, steps = ((X != 0).sum(-1) > 1) | (X.diagonal() > tol), 0
    for _ in range(_ROUNDS):
        index = chosen.nonzero().squeeze(-1)
        if not 0 < len(index) <= _LARGEST_SHARE * n:
            break
        inner = remaining(steps) | {"tol": tol / 4, "on_failure": "ignore"}
        start = _as_start(_block(X, index), _block(Y, index))
        part = solve(_block(S, index), _block(B, index), warm_start=start, **inner)
        steps += int(part.iterations)
        if not part.solved:
            break
        X = _embedded(part.x.detach(), index, torch.zeros_like(covariance))
        Y, misses = _extended(covariance, reach, part, chosen)
        size = part.objective.detach().abs().maximum(covariance.abs().max())
        if (violated := misses > tol * size).any():
            chosen = chosen | violated
            continue
        bound = torch.linalg.eigvalsh(covariance - Y)[-1]
        gap = (part.objective.detach() + bound).abs() / size
        if gap <= tol:
            return _whole(part, index, Y, part.residual.maximum(gap), steps)
        break
    whole = solve(S, B, warm_start=_as_start(X, Y), **remaining(steps))
    return replace(whole, iterations=whole.iterations + steps)


@torch.no_grad()
def _guess(S: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """X and Y from a thresholded power iteration. They are often the solution."""
    excess = soft_threshold(S, B)
    first = (S.diagonal() + (excess - S.diagonal().diag()).norm(dim=-1)).argmax()
    u = excess[first].clone()
    u[first] = u[first].abs().clamp_min(torch.finfo(S.dtype).tiny ** 0.25)
    u = u / u.norm()
    shift = (excess @ u).norm() / 2 + B.max()  # keeps the iteration from oscillating
    for step in range(_POWER_STEPS):
        previous, u = u, soft_threshold(torch.addmv(shift * u, S, u), B @ u.abs())
        u = torch.where(u.any(), u / u.norm(), previous)
        if step % 10 == 9 and torch.dist(u, previous) < 1e-11:
            break
    X = torch.outer(u, u)
    return X, torch.where(X == 0, S - excess, B * X.sign())


@torch.no_grad()
def _extended(S: Tensor, B: Tensor, part: Solution, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Y, and for each row how far S − Y is from leaving the range of X invariant."""
    index, others = chosen.nonzero().squeeze(-1), (~chosen).nonzero().squeeze(-1)
    U = _range_of(part.x)
    rows, reach = S[others][:, index], B[others][:, index]
    # Each other row of Y is the nearest to that of S with (S − Y)U = 0: clip(S + shifts Uᵀ).
    shifts = rows.new_zeros(len(rows), U.shape[-1])
    for _ in range(_NEWTON_STEPS):
        wanted = torch.addmm(rows, shifts, U.mT)
        clipped = wanted.clamp(-reach, reach)
        misses = (rows - clipped) @ U
        slopes = (wanted == clipped).to(U.dtype) @ (U.abs() * U.abs().sum(-1, keepdim=True))
        change = misses / slopes.clamp_min(1e-2 / len(U))
        if change.abs().max() <= 100 * torch.finfo(S.dtype).eps * len(U) * reach.max():
            break
        shifts += change
    Y = _embedded((part.duals[0] + part.duals[0].mT) / 2, index, S).clamp(-B, B)
    Y[others[:, None], index], Y[index[:, None], others] = clipped, clipped.mT
    return Y, torch.zeros_like(S[0]).index_copy_(0, others, misses.norm(dim=-1))


def _range_of(X: Tensor) -> Tensor:
    """An orthonormal basis, from the columns that a pivoted Cholesky factorisation picks."""
    columns, left = X.new_zeros(len(X), 0), X.diagonal()
    while left.sum() > torch.finfo(X.dtype).eps ** 0.5 and columns.shape[1] < len(X):
        pivot = left.argmax()
        column = (X[pivot] - columns @ columns[pivot]) / left[pivot].sqrt()
        columns, left = torch.cat([columns, column[:, None]], -1), left - column.square()
    return torch.linalg.svd(columns, full_matrices=False).U


def _whole(part: Solution, index: Tensor, Y: Tensor, residual: Tensor, steps: int) -> Solution:
    assert part._state is not None
    zeros = torch.zeros_like(Y)
    x, z = (_embedded(v.view_as(part.x), index, zeros) for v in (part._state.x, part._state.z))
    return replace(
        part,
        x=_embedded(part.x, index, zeros),
        duals=(_embedded(part.duals[0], index, Y),),
        residual=residual,
        iterations=torch.full_like(part.iterations, steps),
        _state=WarmStart(x.view(1, -1), -Y.view(1, -1), z.view(1, -1)),
    )


def _block(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix[index[:, None], index]


def _embedded(block: Tensor, index: Tensor, around: Tensor) -> Tensor:
    return around.index_put((index[:, None], index), block)


def _as_start(X: Tensor, Y: Tensor) -> Solution:
    x, y = X.reshape(1, -1), -Y.reshape(1, -1)
    unused = X.new_zeros(())
    return Solution(X, (Y,), unused, unused, unused, unused, _state=WarmStart(x, y, x))
