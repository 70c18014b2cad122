"""First-order baselines in torch, with steps tuned for the benchmark's instances.

Each was tuned by counting its steps over a grid, on a smaller instance unless a size is named.

- PD3O, 48×48: the primal step times ‖AᵀA‖ in {0.5, 1, 1.5, 1.99}. The largest, which theory just
  allows, was best by a quarter for both operators. The dual step is the largest allowed with it.
- Completion, 96×96 and 80×100×4: rho from 0.005 to 0.25 by factors of at most 2, and on the matrix
  the relaxation from 1.5 to 1.95. The count is flat, within a tenth, for rho from 0.06 to 0.1.
- Robust PCA, 256×256: rho in {0.03, 0.1, 0.15, 0.2, 0.3, 1}, the relaxation from 1 to 1.6.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_MAX_STEPS = 10**6  # the runner's clock stops a peer
_SINGLE_REACH = 1e-5  # the relative residual down to which float32 serves


def pd3o(
    gradient: Map, step: float, lam: float, top: float, start: Tensor, done: Callable
) -> Tensor:
    """min f(u) + lam‖Du‖₁ with 0 ≤ u ≤ top, until `done(u)`, which is asked every 50 steps."""
    z, pulled, dual_step = start, torch.zeros_like(start), 1 / (8 * step)
    down, across = torch.zeros_like(start[1:]), torch.zeros_like(start[:, 1:])
    for count in range(_MAX_STEPS):
        u = z.clamp(0, top)
        if count % 50 == 0 and done(u):
            break
        descended = torch.add(u, gradient(u), alpha=-step)
        ahead = (descended + u).sub_(z).sub_(pulled, alpha=step)
        down.add_(ahead.diff(dim=0), alpha=dual_step).clamp_(-lam, lam)
        across.add_(ahead.diff(dim=1), alpha=dual_step).clamp_(-lam, lam)
        pulled.zero_()
        pulled[1:] += down
        pulled[:-1] -= down
        pulled[:, 1:] += across
        pulled[:, :-1] -= across
        z = descended.sub_(pulled, alpha=step)
    return u


def fista(gradient: Map, step: float, lam: float, start: Tensor, done: Callable) -> Tensor:
    """min f(x) + lam‖x‖₁ with gradient restarts for each item; `done` is asked every 20 steps."""
    x, ahead, own = start, start, tuple(range(1, start.ndim))
    age = start.new_zeros(len(start), *[1] * len(own))
    for count in range(1, _MAX_STEPS):
        moved = torch.add(ahead, gradient(ahead), alpha=-step)
        new = torch.nn.functional.softshrink(moved, step * lam)
        if count % 20 == 0 and done(new):
            break
        change = new - x
        age = (age + 1) * ((ahead - new).mul_(change).sum(own, keepdim=True) <= 0)
        x, ahead = new, torch.addcmul(new, age / (age + 3), change)
    return new


class Shrinker:
    """The prox of the nuclear norm; for three axes, on the independent half of the FFT's slices.

    Like our own solver, it takes one step of subspace iteration from the last call's vectors while
    the rank is low, in place of a full SVD.
    """

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.rows: Tensor | None = None

    def __call__(self, X: Tensor) -> Tensor:
        slices = X if X.ndim == 2 else torch.fft.rfft(X).permute(2, 0, 1).contiguous()
        if self.rows is None:
            U, s, Vh = torch.linalg.svd(slices, full_matrices=False)
        else:
            basis = torch.linalg.qr(slices @ self.rows.to(slices.dtype).mH).Q
            V, s, turn = torch.linalg.svd(slices.mH @ basis, full_matrices=False)
            U, Vh = basis @ turn.mH, V.mH
        rank = int((s > self.threshold).sum(-1).max())
        count = rank + 3 + rank // 4
        pays = rank < s.shape[-1] and 2 * count <= min(slices.shape[-2:])
        missing = Vh.new_empty(*Vh.shape[:-2], max(count - s.shape[-1], 0), Vh.shape[-1]).normal_()
        self.rows = torch.cat([Vh[..., :count, :], missing], -2) if pays else None
        values = (s[..., None, :rank] - self.threshold).relu()
        slices = (U[..., :rank] * values) @ Vh[..., :rank, :]
        return slices if X.ndim == 2 else torch.fft.irfft(slices.permute(1, 2, 0), X.shape[-1])


def admm(
    lam: float,
    prox: Callable,
    data: Tensor,
    start: Tensor,
    rho: float,
    relaxation: float,
    tol: float,
) -> Tensor:
    """min lam‖X‖_* + g(X), given prox(V, data) of g/rho, to a relative residual of `tol`.

    Like our own solver, it works in float32 for as long as that suffices.
    """
    V, shrink = start, Shrinker(lam / rho)
    for dtype, goal in ((torch.float32, max(tol, _SINGLE_REACH)), (start.dtype, tol)):
        V, own = V.to(dtype), data.to(dtype)
        for _ in range(_MAX_STEPS):
            Z = prox(V, own)
            X = shrink(2 * Z - V)
            V = torch.add(V, X - Z, alpha=relaxation)
            if torch.dist(X, Z) <= goal * X.norm():
                break
    return X


def complete(
    M: Tensor, mask: Tensor, lam: float, rho: float, relaxation: float, tol: float
) -> Tensor:
    shares = {dtype: mask.to(dtype) / (1 + rho) for dtype in (torch.float32, M.dtype)}

    def prox(V: Tensor, M: Tensor) -> Tensor:
        return torch.lerp(V, M, shares[V.dtype])

    return admm(lam, prox, M, M * mask, rho, relaxation, tol)


def robust_pca(D: Tensor, lam: float, rho: float, relaxation: float, tol: float) -> Tensor:
    def prox(V: Tensor, D: Tensor) -> Tensor:
        return V - (V - D).clamp_(-lam / rho, lam / rho)

    return admm(1.0, prox, D, torch.zeros_like(D), rho, relaxation, tol)
