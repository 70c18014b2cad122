"""Relative duality gaps of the regression models, from x alone.

Each dual point is the loss's gradient at x, scaled until it is feasible, so each gap is a proof.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import brentq, minimize_scalar
from scipy.special import entr, expit

Vector = np.ndarray


class Norm(NamedTuple):
    value: Callable[[Vector], float]
    dual: Callable[[Vector], float]


def l1(lam: float) -> Norm:
    return Norm(lambda x: lam * abs(x).sum(), lambda g: abs(g).max() / lam)


def sorted_l1(weights: Vector) -> Norm:
    def descending(x: Vector) -> Vector:
        return np.sort(abs(x))[::-1]

    return Norm(
        lambda x: weights @ descending(x),
        lambda g: (descending(g).cumsum() / weights.cumsum()).max(),
    )


def sparse_group(lam_group: float, lam_l1: float, size: int) -> Norm:
    """Consecutive groups of `size`, the last maybe shorter, each weighted by √(its length)."""

    def norms(x: Vector) -> Vector:
        return np.sqrt(np.add.reduceat(x * x, np.arange(0, len(x), size)))

    def dual(g: Vector) -> float:
        radii = lam_group * norms(np.ones_like(g))
        high = (norms(g) / radii).max()
        if lam_l1 == 0 or high == 0:
            return high

        def excess(t: float) -> float:
            return (norms(np.maximum(abs(g) - t * lam_l1, 0)) - t * radii).max()

        return brentq(excess, 0, high, xtol=1e-15, rtol=1e-14)

    return Norm(
        lambda x: lam_group * norms(np.ones_like(x)) @ norms(x) + lam_l1 * abs(x).sum(), dual
    )


def fused(lam1: float, lam2: float) -> Norm:
    def dual(g: Vector) -> float:
        """The unit ball's vertices are constant on one interval: find the best, by Dinkelbach."""
        ends = np.arange(len(g) + 1)
        jump = np.where((ends > 0) & (ends < len(g)), lam2, 0.0)
        best, total = 0.0, np.r_[0, g.cumsum()]
        for sums in (total, -total):
            while True:
                level = sums - best * lam1 * ends
                opening, closing = level + best * jump, level - best * jump
                j = 1 + np.argmax(closing[1:] - np.minimum.accumulate(opening)[:-1])
                i = np.argmin(opening[:j])
                ratio = (sums[j] - sums[i]) / (lam1 * (j - i) + jump[i] + jump[j])
                if not ratio > best:
                    break
                best = ratio
        return best

    return Norm(lambda x: lam1 * abs(x).sum() + lam2 * abs(np.diff(x)).sum(), dual)


def least_squares(
    A: Any, b: Vector, x: Vector, norm: Norm, point: Vector | None = None
) -> tuple[float, float]:
    """The objective and the gap of ½‖Ax − b‖² + norm(x). `point` may replace the residual."""
    residual = b - A @ x
    objective = residual @ residual / 2 + norm.value(x)
    point = residual if point is None else point
    point = point / max(1, norm.dual(point @ A))
    return objective, 1 - point @ (b - point / 2) / objective


def lasso(A: Any, b: Vector, x: Vector, lam: float, enough: float) -> tuple[float, float]:
    """As `least_squares`. A gap above `enough` gets a second dual point, exact on the support."""
    objective, gap = least_squares(A, b, x, l1(lam))
    support = np.flatnonzero(x)
    if gap > enough and 0 < len(support) * len(b) < 1e7:
        columns, residual = A[:, support], b - A @ x
        rows = (columns.toarray() if scipy.sparse.issparse(A) else columns).T
        miss = lam * np.sign(x[support]) - rows @ residual
        point = residual + scipy.linalg.lstsq(rows, miss, 1e-10, lapack_driver="gelsy")[0]
        gap = min(gap, least_squares(A, b, x, l1(lam), point)[1])
    return objective, gap


def logistic(A: Any, y: Vector, x: Vector, lam: float) -> float:
    margins = y * (A @ x)
    objective = np.logaddexp(0, -margins).sum() + l1(lam).value(x)
    p = expit(-margins)
    p /= max(1, l1(lam).dual((y * p) @ A))
    return 1 - (entr(p) + entr(1 - p)).sum() / objective


def bpdn(A: Any, b: Vector, x: Vector, rho: float) -> float:
    """The larger of the gap and the relative excess of the residual."""
    residual = b - A @ x
    length = np.linalg.norm(residual)
    bound = (b @ residual - rho * length) / abs(residual @ A).max()
    return max(length / rho - 1, 1 - bound / abs(x).sum())


def zero_sum_square_root(A: Any, b: Vector, x: Vector, norm: Norm) -> float:
    """For ‖Ax − b‖ + norm(x) with Σx = 0: the larger of the gap and |Σx| / ‖x‖₁."""
    residual = b - A @ x
    length = np.linalg.norm(residual)
    g = residual @ A / length
    multiplier = minimize_scalar(lambda t: norm.dual(g - t), method="golden", tol=1e-10)
    bound = b @ residual / length / max(1, multiplier.fun)
    return max(1 - bound / (length + norm.value(x)), abs(x.sum()) / (abs(x).sum() or 1))
