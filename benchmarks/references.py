"""Exact, differentiable answers for the layer workloads, which use nothing from torch_ssn.

A plain method finds the active set. The answer is then a formula, checked for optimality.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .peers.layers import fista


def _require(condition: Tensor) -> None:
    if not condition.all():
        raise ArithmeticError("the reference solution is not optimal")


def _times(matrix: Tensor, v: Tensor) -> Tensor:
    return (matrix @ v.unsqueeze(-1)).squeeze(-1)


def _solve_on(active: Tensor, matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve the positive definite system of the active entries; the others are zero."""
    kept = active.unsqueeze(-1) & active.unsqueeze(-2)
    factor = torch.linalg.cholesky(torch.where(kept, matrix, torch.diag_embed(~active).double()))
    return torch.cholesky_solve((rhs * active).unsqueeze(-1), factor).squeeze(-1)


def lasso(A: Tensor, b: Tensor, lam: Tensor) -> Tensor:
    with torch.no_grad():
        signs = fista(1e-10)(A, b, lam).sign()
    width = int(signs.abs().sum(-1).max())
    index = signs.abs().topk(width).indices
    rows, own = (
        A.mT.expand(len(b), -1, -1).take_along_dim(index[..., None], 1),
        signs.gather(1, index),
    )
    part = _solve_on(own != 0, rows @ rows.mT, _times(rows, b) - lam * own)
    x = torch.zeros_like(signs).scatter(1, index, part)
    _require((x.sign() == signs) & (_times(A.mT, b - _times(A, x)).abs() <= lam * (1 + 1e-9)))
    return x


def qp(Q: Tensor, c: Tensor, G: Tensor, h: Tensor, *equal: Tensor) -> Tensor:
    """Through the dual, which SciPy's nonnegative least squares solves exactly."""
    from scipy.optimize import nnls

    E, e = equal or (G[:, :0], h[:, :0])
    factor = torch.linalg.cholesky((Q + Q.mT) / 2)
    A, bound, k = torch.cat([G, E], 1), torch.cat([h, e], 1), h.shape[1]
    spread, free = (
        torch.cholesky_solve(A.mT, factor),
        -torch.cholesky_solve(c[..., None], factor)[..., 0],
    )
    gram, excess = A @ spread, _times(A, free) - bound
    active = torch.ones_like(bound, dtype=torch.bool)
    with torch.no_grad():
        # The least-distance problem: min ‖z‖ with Mz ≥ f, each equality as two inequalities.
        M, f = torch.linalg.solve_triangular(factor, -A.mT, upper=False), excess.unsqueeze(1)
        system = torch.cat([M, f], 1)
        for item, matrix in enumerate(torch.cat([system, -system[..., k:]], -1).numpy()):
            weights = nnls(matrix, [0.0] * (len(matrix) - 1) + [1.0], maxiter=10_000)[0]
            active[item, :k] = torch.from_numpy(weights[:k] > 0)
    duals = _solve_on(active, gram, excess)
    x = free - _times(spread, duals)
    _require((duals[:, :k] >= 0) & (_times(G, x) <= h + 1e-8))
    return x


def sparse_pca(S: Tensor, lam: Tensor) -> Tensor:
    """For solutions of rank one: the top eigenvector of S − lam·ssᵀ on the support."""
    with torch.no_grad():
        sparse = _admm(S, lam)
        top = sparse.diagonal(dim1=-2, dim2=-1).argmax(-1)
        row = sparse[torch.arange(len(S)), top]
        signs = row.sign() * (row.abs() > 1e-8)
    items = []
    for own, s in zip((S + S.mT) / 2, signs):
        pick = torch.eye(len(s), dtype=S.dtype)[s != 0]
        v = torch.linalg.eigh(pick @ (own - lam * s.outer(s)) @ pick.T)[1][:, -1] @ pick
        items.append(v.outer(v))
    X = torch.stack(items)
    _require((X - sparse).abs() <= 1e-7)
    return X


def _admm(S: Tensor, lam: Tensor, rho: float = 60.0) -> Tensor:
    Z, U = torch.zeros_like(S), torch.zeros_like(S)
    counts, live = torch.arange(1, S.shape[-1] + 1), torch.arange(len(S))
    for _ in range(5_000):
        values, vectors = torch.linalg.eigh(Z[live] - U[live] + S[live] / rho)
        level = ((values.flip(-1).cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
        X = vectors * (values - level).clamp_min(0).unsqueeze(-2) @ vectors.mT
        change, total = X - Z[live], X + U[live]
        U[live] = total.clamp(-lam / rho, lam / rho)
        Z[live] = total - U[live]
        live = live[change.abs().amax((-2, -1)) > 1e-10]
        if not len(live):
            break
    return Z
