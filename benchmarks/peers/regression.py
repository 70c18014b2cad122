"""Specialised regression solvers. Their losses are means, so `lam` is divided by m."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..model import Run, Solver

_UNLIMITED = {"max_iter": 10_000, "fit_intercept": False}
_DECADES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_LOOSE = (1e-2, 1e-3)  # on an easy problem these may be enough


def _estimator(make: Callable[..., Any], A: Any, b: np.ndarray, tolerances: tuple) -> Solver:
    """`make(tol, n)` is fitted on column-major data, after a small fit that compiles it."""
    layout = scipy.sparse.csc_matrix if scipy.sparse.issparse(A) else np.asfortranarray
    copies: list[Any] = []

    def prepare(tol: float) -> Run:
        if not copies:
            copies.append(layout(A))
            # Large entries, so that the fit does not end at x = 0 with its kernels unused.
            small = 1e3 * np.random.default_rng(0).standard_normal((40, 20))
            make(1e-2, 20).fit(layout(small), np.sign(small[:, 0] + small[:, 1]))
        return lambda: np.ravel(make(tol, A.shape[1]).fit(copies[0], b).coef_)

    return Solver(prepare, tolerances)


def lasso(
    A: Any, b: np.ndarray, lam: float, objective: Callable[[], float], easy: bool = False
) -> dict[str, Solver]:
    """`objective()` is a rough optimum, to turn celer's gap, relative to ‖b‖², into ours."""

    def celer(tol: float, n: int) -> Any:
        from celer import Lasso

        return Lasso(lam / len(b), tol=tol * objective() / (b @ b), **_UNLIMITED)

    def skglm(tol: float, n: int) -> Any:
        from skglm import Lasso

        return Lasso(lam / len(b), tol=tol * lam / len(b), **_UNLIMITED)

    loose = (*_LOOSE, *_DECADES)
    return {
        "skglm": _estimator(skglm, A, b, loose if easy else _DECADES),
        "celer": _estimator(celer, A, b, loose if easy else _DECADES[1:]),
    }


def scikit_learn_lasso(A: np.ndarray, b: np.ndarray, lam: float) -> dict[str, Solver]:
    """With and without the Gram matrix, and spared its copies and its checks of the arrays."""

    def prepare(precompute: bool, tol: float) -> Run:
        from sklearn.linear_model import Lasso

        columns = np.asfortranarray(A)
        model = Lasso(lam / len(b), precompute=precompute, copy_X=False, tol=tol, **_UNLIMITED)
        return lambda: model.fit(columns, b, check_input=False).coef_

    tolerances = (*_LOOSE, *_DECADES, 1e-9, 1e-10)
    return {
        "scikit-learn, Gram": Solver(partial(prepare, True), tolerances),
        "scikit-learn, plain": Solver(partial(prepare, False), tolerances),
    }


def logistic(A: Any, y: np.ndarray, lam: float) -> dict[str, Solver]:
    def celer(tol: float, n: int) -> Any:
        from celer import LogisticRegression

        return LogisticRegression(C=1 / lam, tol=tol, **_UNLIMITED)

    def skglm(tol: float, n: int) -> Any:
        from skglm import SparseLogisticRegression

        return SparseLogisticRegression(lam / len(y), tol=tol * lam / len(y), **_UNLIMITED)

    return {
        "skglm": _estimator(skglm, A, y, _DECADES[1:]),
        "celer": _estimator(celer, A, y, (*_DECADES[2:], 1e-10)),
    }


def pairs_lasso(A: np.ndarray, b: np.ndarray, lam: float) -> dict[str, Solver]:
    def skglm(tol: float, n: int) -> Any:
        from skglm import GroupLasso

        alpha = np.sqrt(2) * lam / len(b)
        return GroupLasso(2, alpha, tol=tol * alpha, **_UNLIMITED)

    return {"skglm": _estimator(skglm, A, b, _DECADES[1:])}


def slope(A: np.ndarray, b: np.ndarray, lam: float, weights: np.ndarray) -> dict[str, Solver]:
    def sortedl1(tol: float, n: int) -> Any:
        from sortedl1 import Slope

        return Slope(weights[:n], lam / len(b), fit_intercept=False, tol=tol, max_iter=10**6)

    return {"sortedl1": _estimator(sortedl1, A, b, _DECADES[2:])}


def bpdn(A: np.ndarray, b: np.ndarray, rho: float) -> dict[str, Solver]:
    def prepare(tol: float) -> Run:
        from spgl1 import spgl1

        limits = {"opt_tol": tol, "bp_tol": 1e-12, "ls_tol": 1e-12, "iter_lim": 10**6}
        return lambda: spgl1(A, b, sigma=rho, **limits)[0]

    return {"spgl1": Solver(prepare, (1e-8,))}  # it stops on the residual alone
