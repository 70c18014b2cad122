"""The regressions that scikit-learn has too."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import Tags
from torch import Tensor

from .. import Solution
from .. import functional as F
from ._linear import LinearRegressor, Table
from ._linear_folds import Rows


class TwoPenalties(LinearRegressor):
    """`alpha` is the sum of two penalties, and `l1_ratio` the share of the first."""

    l1_ratio: float

    def _penalties(self, table: Table) -> list[float]:
        return [self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio)]

    def _parameters_for(self, penalties: list[float]) -> dict[str, Any]:
        return {"alpha": sum(penalties), "l1_ratio": penalties[0] / sum(penalties)}


class _WithDualGap(LinearRegressor):
    def _keep(self, table: Table, coef: np.ndarray, intercept: np.ndarray, is_flat: bool) -> None:
        super()._keep(table, coef, intercept, is_flat)
        gaps = self._gaps(table, coef, intercept).astype(table.X.dtype)
        self.dual_gap_ = gaps[0] if len(gaps) == 1 else gaps

    def _gaps(self, table: Table, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Of each problem, with its residual, scaled to be feasible, as the dual point."""
        X, Y, weight = table
        l1, l2 = (*self._penalties(table), 0.0)[:2]
        weights = self._weights(X.shape[1])
        weights = np.ones(X.shape[1]) if weights is None else weights
        kept = np.isfinite(weights)
        residual = Y - X @ coef.T - intercept
        dual = residual * (weight / weight.sum())[:, None]
        pull, coef, bound = (X.T @ dual).T[:, kept], coef[:, kept], l1 * weights[kept]
        fit, work = (dual * residual).sum(0), (pull * coef).sum(1)
        if isinstance(self, MultiTaskLasso):
            pull, coef = (np.linalg.norm(v, axis=0, keepdims=True) for v in (pull, coef))
            fit, work = fit.sum(keepdims=True), work.sum(keepdims=True)
        pull = pull.clip(0) if self.positive else abs(pull)
        penalty = abs(coef) @ bound + l2 / 2 * np.square(coef).sum(1)
        if l2 > 0:
            return (penalty - work + np.square((pull - bound).clip(0)).sum(1) / (2 * l2)).clip(0)
        scale = 1 / (pull[:, bound > 0] / bound[bound > 0]).max(1, initial=1.0)
        return (penalty - scale * work + (1 - scale) ** 2 * fit / 2).clip(0)


class Lasso(_WithDualGap):
    """min ‖y − Xβ − β₀‖²/(2m) + alpha Σ wⱼ|βⱼ|, over m rows.

    Args:
        alpha: The penalty.
        weights: w, (n,); 1 by default. 0 frees a coefficient, and inf pins it to 0.
        fit_intercept: Whether to fit β₀, which is not penalised.
        max_iter: The most Newton steps.
        tol: The bound on the solver's relative residual.
        warm_start: Whether to start from the last fit.
        positive: Whether to require β ≥ 0.
        device: The PyTorch device that solves; the CPU by default.
        precompute, copy_X, random_state, selection: scikit-learn's; they have no effect.

    Attributes:
        coef_: β, (n,) or (targets, n).
        intercept_: β₀, a number or (targets,).
        n_iter_: The Newton steps, at least 1; a list for several targets.
        dual_gap_: A bound on the objective's distance from its minimum, for each target.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: Any = None,
    ) -> None:
        self.alpha, self.weights, self.fit_intercept = alpha, weights, fit_intercept
        self.precompute, self.copy_X, self.max_iter = precompute, copy_X, max_iter
        self.tol, self.warm_start, self.positive = tol, warm_start, positive
        self.random_state, self.selection, self.device = random_state, selection, device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        return self._regress(F.lasso, rows, rows.total * penalties[0], weights=weights, **settings)


class ElasticNet(TwoPenalties, _WithDualGap):
    """min ‖y − Xβ − β₀‖²/(2m) + alpha (l1_ratio Σ wⱼ|βⱼ| + (1 − l1_ratio) ‖β‖²/2).

    The other arguments and the attributes are those of `Lasso`.

    Args:
        alpha: The sum of the two penalties.
        l1_ratio: The share of the ℓ1 norm, from 0 to 1.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        weights: Any = None,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-6,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: Any = None,
    ) -> None:
        self.alpha, self.l1_ratio, self.weights = alpha, l1_ratio, weights
        self.fit_intercept, self.precompute, self.max_iter = fit_intercept, precompute, max_iter
        self.copy_X, self.tol, self.warm_start = copy_X, tol, warm_start
        self.positive, self.random_state, self.selection = positive, random_state, selection
        self.device = device

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        lams = (rows.total * penalty for penalty in penalties)
        return self._regress(F.elastic_net, rows, *lams, weights=weights, **settings)

    def _ceilings(self, pull: float, variance: float, spread: float) -> list[float]:
        return [pull, variance]

    @property
    def _selects_by_zeros(self) -> bool:  # type: ignore[override]
        return bool(np.isclose(self.l1_ratio, 1.0))  # as for scikit-learn's


class MultiTaskLasso(_WithDualGap):
    """min ‖Y − XB − β₀‖²/(2m) + alpha Σ wⱼ‖row j of B‖, so all the tasks use the same features.

    The other arguments are those of `Lasso`.

    Args:
        alpha: The penalty.
        weights: w, (n,); 1 by default.

    Attributes:
        coef_: Bᵀ, (tasks, n).
        intercept_: β₀, (tasks,).
        n_iter_, dual_gap_: As in `Lasso`, one for all the tasks.
    """

    positive = False

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-6,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        device: Any = None,
    ) -> None:
        self.alpha, self.weights, self.fit_intercept = alpha, weights, fit_intercept
        self.copy_X, self.max_iter, self.tol = copy_X, max_iter, tol
        self.warm_start, self.random_state, self.selection = warm_start, random_state, selection
        self.device = device

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def _table(self, X: Any, y: Any, sample_weight: Any) -> Table:
        table = super()._table(X, y, sample_weight)
        if np.asarray(y).ndim == 1:
            raise ValueError("y must have shape (m, tasks). For mono-task outputs, use Lasso")
        return table

    def _solve(self, rows: Rows, penalties: Any, weights: Any, **settings: Any) -> Solution:
        lam = rows.total * penalties[0]
        return F.multi_task_lasso(rows.X, rows.Y, lam, weights=weights, **rows.options, **settings)

    def _read(self, solution: Solution) -> tuple[Tensor, Tensor]:
        assert solution.intercept is not None
        return solution.x, solution.intercept

    def _keep(self, table: Table, coef: np.ndarray, intercept: np.ndarray, is_flat: bool) -> None:
        super()._keep(table, coef, intercept, is_flat)
        self.coef_ = np.atleast_2d(self.coef_)
