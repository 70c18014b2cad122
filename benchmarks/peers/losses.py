"""Peers for the multi-task, multinomial, Poisson and quantile Lasso, and for log Σ exp."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..model import Run, Solver

_DECADES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
_UNLIMITED = {"max_iter": 100_000, "fit_intercept": False}


def _fitted(
    fit: Callable[..., np.ndarray],
    A: np.ndarray,
    b: np.ndarray,
    tolerances: tuple,
    order: Any = "F",
) -> Solver:
    """`fit(A, b, tol)` on its favourite layout, after a loose fit of a corner that compiles it."""

    def prepare(tol: Any) -> Run:
        columns, targets = np.asarray(A, order=order), np.asarray(b, order=order)
        fit(np.array(A[:40, :5], order=order), np.array(b[:40], order=order), tolerances[0])
        return lambda: fit(columns, targets, tol)

    return Solver(prepare, tolerances)


def multi_task(A: np.ndarray, B: np.ndarray, lam: float) -> dict[str, Solver]:
    alpha = lam / len(A)

    def skglm(A: np.ndarray, B: np.ndarray, tol: float) -> np.ndarray:
        from skglm import MultiTaskLasso

        return MultiTaskLasso(alpha, tol=tol * alpha, **_UNLIMITED).fit(A, B).coef_.T

    def scikit_learn(A: np.ndarray, B: np.ndarray, tol: float) -> np.ndarray:
        from sklearn.linear_model import MultiTaskLasso

        return MultiTaskLasso(alpha, tol=tol, copy_X=False, **_UNLIMITED).fit(A, B).coef_.T

    return {
        "skglm": _fitted(skglm, A, B, _DECADES),
        "scikit-learn": _fitted(scikit_learn, A, B, _DECADES),
    }


def multinomial(A: np.ndarray, y: np.ndarray, lam: float) -> dict[str, Solver]:
    """skglm has no multinomial loss."""

    def saga(A: np.ndarray, y: np.ndarray, tol: float) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        options = {"l1_ratio": 1.0, "solver": "saga", "random_state": 0, **_UNLIMITED}
        return LogisticRegression(C=1 / lam, tol=tol, **options).fit(A, y).coef_.T

    return {"scikit-learn": _fitted(saga, A, y, _DECADES, order="C")}


def poisson(A: np.ndarray, y: np.ndarray, lam: float) -> dict[str, Solver]:
    """scikit-learn's Poisson regression has no ℓ1 penalty."""
    alpha = lam / len(A)

    def skglm(A: np.ndarray, y: np.ndarray, tol: float) -> np.ndarray:
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

        solver = solvers.ProxNewton(tol=tol * alpha, **_UNLIMITED)
        model = GeneralizedLinearEstimator(datafits.Poisson(), penalties.L1(alpha), solver)
        return model.fit(A, y).coef_

    return {"skglm": _fitted(skglm, A, y, _DECADES)}


def quantile(A: np.ndarray, b: np.ndarray, lam: float, level: float) -> dict[str, Solver]:
    def highs(A: np.ndarray, b: np.ndarray, solver: str) -> np.ndarray:
        from sklearn.linear_model import QuantileRegressor

        options = {"quantile": level, "alpha": lam / len(A), "fit_intercept": False}
        return QuantileRegressor(solver=solver, **options).fit(A, b).coef_

    def skglm(A: np.ndarray, b: np.ndarray, tol: float) -> np.ndarray:
        from skglm import GeneralizedLinearEstimator, penalties
        from skglm.experimental import PDCD_WS, Pinball

        solver = PDCD_WS(tol=tol, max_iter=100_000)
        return GeneralizedLinearEstimator(Pinball(level), penalties.L1(lam), solver).fit(A, b).coef_

    return {
        "scikit-learn, simplex": _fitted(lambda A, b, _: highs(A, b, "highs-ds"), A, b, (None,)),
        "scikit-learn, interior": _fitted(lambda A, b, _: highs(A, b, "highs-ipm"), A, b, (None,)),
        "skglm": _fitted(skglm, A, b, _DECADES),
    }


def log_sum_exp(A: np.ndarray, b: np.ndarray, lam: float) -> dict[str, Solver]:
    """min t + lam Σs over (x, s, t, u), with |x| ≤ s, Σu ≤ 1 and exp(Ax + b − t) ≤ u."""

    def prepare(tol: float) -> Run:
        import clarabel as cl

        (m, n), ones = A.shape, np.ones((len(A), 1))
        small, large = sp.eye(n), sp.eye(m)
        linear = [
            [small, -small, None, None],
            [-small, -small, None, None],
            [None, None, None, ones.T],
        ]
        cones = [[-A, None, ones, None], [None, None, 0 * ones, None], [None, None, None, -large]]
        order = np.r_[: 2 * n + 1, 2 * n + 1 + np.arange(3 * m).reshape(3, m).T.ravel()]
        rows = sp.csc_matrix(sp.bmat(linear + cones, "csr")[order])
        sides = np.r_[np.zeros(2 * n), 1, b, np.ones(m), np.zeros(m)][order]
        cost = np.r_[np.zeros(n), np.full(n, lam), 1, np.zeros(m)]
        kinds = [cl.NonnegativeConeT(2 * n + 1)] + [cl.ExponentialConeT()] * m
        settings, flat = cl.DefaultSettings(), sp.csc_matrix((len(cost),) * 2)
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
        return lambda: np.array(
            cl.DefaultSolver(flat, cost, rows, sides, kinds, settings).solve().x[:n]
        )

    return {"Clarabel": Solver(prepare, _DECADES[1:])}
