"""Differentiable layers. Each function takes a tolerance and gives a map from the inputs to x."""

from __future__ import annotations

from collections.abc import Callable
from unittest.mock import patch

import torch
from torch import Tensor

Layer = Callable[..., Tensor]


def fista(tol: float) -> Layer:
    """The Lasso by FISTA with gradient restarts for each item, unrolled for autograd."""

    def layer(A: Tensor, b: Tensor, lam: Tensor) -> Tensor:
        def times(v: Tensor, matrix: Tensor) -> Tensor:
            return v @ matrix if matrix.ndim == 2 else (v.unsqueeze(-2) @ matrix).squeeze(-2)

        step = 1 / torch.linalg.eigvalsh((A @ A.mT).detach())[..., -1:]
        threshold, transposed = step * lam, A.mT
        x = ahead = b.new_zeros(len(b), A.shape[-1])
        age = b.new_zeros(len(b), 1)
        for k in range(1, 100_000):
            moved = ahead - step * times(times(ahead, transposed) - b, A)
            new = moved - moved.clamp(-threshold, threshold)
            change = new - x
            with torch.no_grad():
                pull = ahead - new
                if k % 10 == 0 and (pull.norm(dim=-1) <= tol * new.norm(dim=-1)).all():
                    break
                age = (age + 1) * ((pull * change).sum(-1, keepdim=True) <= 0)
            x, ahead = new, torch.addcmul(new, age / (age + 3), change)
        return new

    return layer


def cvxpylayer(
    problem: object, parameters: list, x: object, solver: str, tol: float, gp: bool = False
) -> Layer:
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.torch import CvxpyLayer

    options: dict = {"eps": tol}
    if solver == "MOREAU":  # its default, an active-set method, needs a definite objective
        options = {"solver": "ipm", "ipm_settings": _ipm_settings(tol)}
    # CVXPY 1.9.4 hands Moreau the cones on plain variables apart, and cvxpylayers 1.2 loses those.
    with patch.object(MOREAU, "DIR_CONE_KINDS", frozenset(), create=True):
        layer = CvxpyLayer(problem, parameters, [x], solver=solver, gp=gp, solver_args=options)
    return lambda *inputs: layer(*inputs)[0]


def _ipm_settings(tol: float) -> object:
    from moreau import IPMSettings

    return IPMSettings(tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)


def cvxpy_lasso(m: int, n: int, solver: str, tol: float) -> Layer:
    import cvxpy as cp

    x, A, b, lam = cp.Variable(n), cp.Parameter((m, n)), cp.Parameter(m), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(x)))
    return cvxpylayer(problem, [A, b, lam], x, solver, tol)


def cvxpy_sparse_pca(n: int, solver: str, tol: float) -> Layer:
    import cvxpy as cp

    X, S, lam = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n)), cp.Parameter(nonneg=True)
    objective = lam * cp.sum(cp.abs(X)) - cp.sum(cp.multiply(S, X))
    problem = cp.Problem(cp.Minimize(objective), [X >> 0, cp.trace(X) == 1])
    return cvxpylayer(problem, [S, lam], X, solver, tol)


def moreau_solver(
    batch: int, Q_pattern: Tensor, A_pattern: Tensor, equalities: int, method: str, tol: float
) -> Layer:
    """x from (Q's values, A's values, c, b). The equalities are the first rows, then Ax ≤ b."""
    import moreau
    from moreau.torch import Solver

    def csr(pattern: Tensor) -> tuple[Tensor, Tensor]:
        starts = torch.nn.functional.pad(pattern.sum(1).cumsum(0), (1, 0))
        return starts, pattern.nonzero()[:, 1].contiguous()

    m, n = A_pattern.shape
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities)
    settings = moreau.Settings(
        solver=method, batch_size=batch, enable_grad=True, ipm_settings=_ipm_settings(tol)
    )
    solver = Solver(n, m, *csr(Q_pattern), *csr(A_pattern), cones, settings)
    return lambda *values: solver.solve(*values).x.view(batch, n)


def moreau_qp(
    batch: int, n: int, inequalities: int, equalities: int, method: str, tol: float
) -> Layer:
    full = (torch.ones(rows, n, dtype=torch.bool) for rows in (n, equalities + inequalities))
    solve = moreau_solver(batch, *full, equalities, method, tol)

    def layer(Q: Tensor, c: Tensor, G: Tensor, h: Tensor, *equal: Tensor) -> Tensor:
        if equal:
            G, h = torch.cat([equal[0], G], 1), torch.cat([equal[1], h], 1)
        return solve(Q.flatten(1), G.flatten(1), c, h)

    return layer


def proxsuite_qp(tol: float) -> Layer:
    from proxsuite.torch.qplayer import QPFunction

    solve = QPFunction(eps=tol, omp_parallel=torch.get_num_threads() > 1)

    def layer(Q: Tensor, c: Tensor, G: Tensor, h: Tensor, *equal: Tensor) -> Tensor:
        return solve(Q, c, *(equal or [Q.new_empty(0)] * 2), G, torch.full_like(h, -1e20), h)[0]

    return layer


def qpth_qp(tol: float) -> Layer:
    from qpth.qp import QPFunction

    solve = QPFunction(eps=tol, verbose=-1, check_Q_spd=False)
    return lambda Q, c, G, h, *equal: solve(Q, c, G, h, *(equal or [Q.new_empty(0)] * 2))
