"""Models written as conic programs, sparsely, for the general solvers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..data import Program


def _program(
    c: list, rows: list, lower: list, upper: list, cones: list, Q: object = None
) -> Program:
    vectors = np.concatenate(lower), np.concatenate(upper)
    A = sp.csr_matrix(sp.bmat(rows))
    return Program(Q, np.concatenate(c), 0.0, A, *vectors, None, cones, "solved", np.nan)


def fused_lasso(A: np.ndarray, b: np.ndarray, lam1: float, lam2: float) -> Program:
    """The variables are x, the residual, and bounds on |x| and on |Dx|."""
    m, n = A.shape
    K = sp.vstack([sp.eye(n), sp.eye(n - 1, n, 1) - sp.eye(n - 1, n)])
    k = K.shape[0]
    return _program(
        c=[np.zeros(n + m), np.full(n, lam1), np.full(n - 1, lam2)],
        rows=[[sp.csr_matrix(A), sp.eye(m), None], [K, None, sp.eye(k)], [-K, None, sp.eye(k)]],
        lower=[b, np.zeros(2 * k)],
        upper=[b, np.full(2 * k, np.inf)],
        cones=[("free", n + m + k)],
        Q=sp.diags(np.r_[np.zeros(n), np.ones(m), np.zeros(k)]),
    )


def after_their_norms(n: int, size: int) -> np.ndarray:
    """Where x is, if one more variable precedes each group."""
    return np.arange(n) + np.arange(n) // size + 1


def zero_sum_square_root(A: np.ndarray, b: np.ndarray, lam: float, size: int) -> Program:
    """The variables are each group of x and the residual, after their norms, and bounds on |x|."""
    m, n = A.shape
    sizes = np.diff(np.r_[0:n:size, n])
    places = after_their_norms(n, size)
    pick = sp.eye(n + len(sizes), format="csr")[places]
    cost = np.zeros(n + len(sizes))
    cost[places[::size] - 1] = lam * np.sqrt(sizes)
    fit = sp.csr_matrix(np.vstack([A, np.ones(n)])) @ pick
    return _program(
        c=[cost, [1.0], np.zeros(m), np.full(n, lam)],
        rows=[[fit, sp.eye(m + 1, k=1), None], [pick, None, sp.eye(n)], [-pick, None, sp.eye(n)]],
        lower=[b, np.zeros(1 + 2 * n)],
        upper=[b, [0.0], np.full(2 * n, np.inf)],
        cones=[*(("soc", int(k) + 1) for k in sizes), ("soc", m + 1), ("free", n)],
    )


def sparse_pca(S: np.ndarray, lam: float) -> Program:
    """The variables are X and bounds on the sizes of its entries above the diagonal."""
    n = len(S)
    i, j = np.triu_indices(n, 1)
    above, bounds = sp.eye(n * n, format="csr")[i * n + j], sp.eye(len(i))
    return _program(
        c=[(lam * np.eye(n) - S).ravel(), np.full(len(i), 2 * lam)],
        rows=[[sp.csr_matrix(np.eye(n).ravel()), None], [above, bounds], [-above, bounds]],
        lower=[[1.0], np.zeros(2 * len(i))],
        upper=[[1.0], np.full(2 * len(i), np.inf)],
        cones=[("psd", n), ("free", len(i))],
    )


def fantope_pca(S: np.ndarray, lam: float, rank: int) -> Program:
    """`sparse_pca` at any rank. Above 1 it needs X ⪯ I, so I − X follows as one more variable."""
    first, n = sparse_pca(S, lam), len(S)
    if rank == 1:
        return first
    i, j = np.triu_indices(n)
    triangle, identity = sp.eye(n * n, len(first.c), format="csr")[i * n + j], (i == j) * 1.0
    return _program(
        c=[first.c, np.zeros(n * n)],
        rows=[[first.A, None], [triangle, triangle[:, : n * n]]],
        lower=[[rank], first.lower[1:], identity],
        upper=[[rank], first.upper[1:], identity],
        cones=[*(first.cones or []), ("psd", n)],
    )


def read_fantope_pca(S: np.ndarray, lam: float, z: np.ndarray, multipliers: np.ndarray) -> tuple:
    """X, and the multiplier of its penalty."""
    n = len(S)
    negative, positive = multipliers.reshape(2, -1)
    U = np.zeros((n, n))
    U[np.triu_indices(n, 1)] = (positive - negative) / 2
    return z[: n * n].reshape(n, n), U + U.T + lam * np.eye(n)
