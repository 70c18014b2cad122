"""The regressions that scikit-learn lacks, with its conventions."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import scipy.special

from .. import Solution
from .. import functional as F
from ._checks import penalty_weights
from ._lasso import TwoPenalties
from ._linear import LinearRegressor
from ._linear_folds import Rows


class GroupLasso(LinearRegressor):
    """min ‖y − Xβ − β₀‖²/(2m) + alpha Σ w_g ‖β_g‖, so that whole groups are 0.

    The other arguments, and `coef_`, `intercept_` and `n_iter_`, are those of `Lasso`.

    Args:
        alpha: The penalty.
        groups: A label for each feature, (n,); or a list of the features' indices for each
            group; or the size of consecutive groups, of which the last may be smaller.
        weights: w, one for each group, in the order of the sorted labels; √size by default.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        groups: Any = 1,
        weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        device: Any = None,
    ) -> None:
        self.alpha, self.groups, self.weights = alpha, groups, weights
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.positive, self.device = warm_start, positive, device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        lam, labels = rows.total * penalties[0], _labels(self.groups, rows.X.shape[-1])
        return self._regress(F.group_lasso, rows, lam, labels, weights=weights, **settings)

    def _weights(self, n: int) -> np.ndarray:
        roots = self._pooled(np.ones(n))
        return roots if self.weights is None else penalty_weights(self.weights, len(roots), "group")

    def _pooled(self, sizes: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(_labels(self.groups, len(sizes)), np.square(sizes)))


def _labels(groups: Any, n: int) -> np.ndarray:
    """Each feature's group, counted from 0."""
    if isinstance(groups, Integral) and int(groups) > 0:
        return np.arange(n) // int(groups)
    if isinstance(groups, str) or not np.iterable(groups):
        raise ValueError(f"groups must be a positive size, labels or index lists, not {groups!r}")
    parts = [np.asarray(part) for part in groups]
    if parts and all(part.ndim == 1 and len(part) for part in parts):
        members = np.concatenate(parts)
        if not np.array_equal(np.sort(members), np.arange(n)):
            raise ValueError(f"the lists in groups must hold each index from 0 to {n - 1} once")
        return np.repeat(np.arange(len(parts)), [len(part) for part in parts])[members.argsort()]
    if len(parts) != n or any(part.ndim for part in parts):
        raise ValueError(f"groups must hold one label for each of the {n} features")
    return np.unique(parts, return_inverse=True)[1]


class FusedLasso(TwoPenalties):
    """min ‖y − Xβ − β₀‖²/(2m) + alpha (l1_ratio ‖β‖₁ + (1 − l1_ratio) Σ |βⱼ₊₁ − βⱼ|).

    The other arguments, and `coef_`, `intercept_` and `n_iter_`, are those of `Lasso`.

    Args:
        alpha: The sum of the two penalties.
        l1_ratio: The share of the ℓ1 norm, from 0 to 1. The rest makes neighbours equal.
    """

    weights = None
    _weighs_features = False

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        device: Any = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.positive, self.device = positive, device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        lams = (rows.total * penalty for penalty in penalties)
        return self._regress(F.fused_lasso, rows, *lams, **settings)

    def _ceilings(self, pull: float, variance: float, spread: float) -> list[float]:
        return [pull, pull]


class Slope(LinearRegressor):
    """min ‖y − Xβ − β₀‖²/(2m) + alpha Σ wⱼ|β|₍ⱼ₎, with the magnitudes in decreasing order.

    The other arguments, and `coef_`, `intercept_` and `n_iter_`, are those of `Lasso`.

    Args:
        alpha: The penalty.
        weights: w, (n,), which must not increase. By default wⱼ = Φ⁻¹(1 − qj/(2n)), the
            Benjamini–Hochberg sequence.
        q: The false discovery rate in the default weights.
    """

    _weighs_features = False
    penalty = "l1"  # by this, or by "Lasso" in a name, `SelectFromModel` keeps the whole support

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        q: float = 0.1,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        device: Any = None,
    ) -> None:
        self.alpha, self.weights, self.q = alpha, weights, q
        self.fit_intercept, self.max_iter, self.tol = fit_intercept, max_iter, tol
        self.warm_start, self.positive, self.device = warm_start, positive, device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        return self._regress(F.slope, rows, rows.total * penalties[0], weights, **settings)

    def _weights(self, n: int) -> np.ndarray | None:
        if self.weights is None:
            return scipy.special.ndtri(1 - self.q * np.arange(1, n + 1) / (2 * n))
        return super()._weights(n)


class SqrtLasso(LinearRegressor):
    """min ‖y − Xβ − β₀‖/√m + alpha Σ wⱼ|βⱼ|, whose best alpha does not depend on the noise.

    The other arguments, and `coef_`, `intercept_` and `n_iter_`, are those of `Lasso`.

    Args:
        alpha: The penalty. On standardised features, 1 or more empties the model.
        weights: w, (n,); 1 by default.
    """

    def __init__(
        self,
        alpha: float = 0.1,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        device: Any = None,
    ) -> None:
        self.alpha, self.weights, self.fit_intercept = alpha, weights, fit_intercept
        self.max_iter, self.tol, self.warm_start = max_iter, tol, warm_start
        self.positive, self.device = positive, device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        lam = rows.total**0.5 * penalties[0]
        return self._regress(F.sqrt_lasso, rows, lam, weights=weights, **settings)

    def _ceilings(self, pull: float, variance: float, spread: float) -> list[float]:
        return [pull / spread]
