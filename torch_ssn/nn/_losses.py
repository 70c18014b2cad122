"""Regression layers for several targets, classes, counts and quantiles."""

from __future__ import annotations

from typing import Any

from .. import functional
from ._regression import _SparseRegression


class MultiTaskLasso(_SparseRegression):
    """`functional.multi_task_lasso`: min ½‖AX − B‖² + lam Σ wᵢ‖row i of X‖.

    `layer(A, B)` takes A, (..., m, n), and B, (..., m, tasks), and returns X, (..., n, tasks).

    Args:
        lam: The penalty, (...).
        weights: One for each feature, (..., n).
        **options: `learn`, `warm_start`, and the function's options and settings.
    """

    _function = functional.multi_task_lasso
    _loss = "multi_task"

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class MultinomialLasso(_SparseRegression):
    """`functional.multinomial_lasso`: min Σᵢ (log Σₖ exp (AX)ᵢₖ − (AX)ᵢ,yᵢ) + lam Σⱼₖ wⱼ|Xⱼₖ|.

    `layer(A, y)` takes A, (..., m, n), and the labels y, (..., m), and returns X, (..., n, C).

    Args:
        lam: The penalty, (...).
        weights: One for each feature, (..., n).
        **options: `learn`, `warm_start`, and the function's options and settings. Give `classes`
            if a minibatch may lack the last class.
    """

    _function = functional.multinomial_lasso
    _loss = "multinomial"

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)

    def _norm(self) -> dict[str, Any]:
        return {"classes": self.classes, **super()._norm()}


class PoissonLasso(_SparseRegression):
    """`functional.poisson_lasso`: min Σ (exp (Ax)ᵢ − yᵢ(Ax)ᵢ) + lam Σ wᵢ|xᵢ|.

    `layer(A, y)` takes A, (..., m, n), and the counts y, (..., m), and returns x, (..., n).

    Args:
        lam: The penalty, (...).
        weights: One for each feature, (..., n).
        **options: `learn`, `warm_start`, and the function's options and settings.
    """

    _function = functional.poisson_lasso
    _loss = "poisson"

    def __init__(self, lam: Any = 1.0, *, weights: Any = None, **options: Any) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


class QuantileLasso(_SparseRegression):
    """`functional.quantile_lasso`: min Σ max(q rᵢ, (q − 1) rᵢ) + lam Σ wᵢ|xᵢ|, with r = b − Ax.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). That is piecewise
    constant in the penalties, so only the objective has a gradient in them.

    Args:
        lam: The penalty, (...).
        quantile: q, strictly between 0 and 1, (...). `learn` does not cover it.
        weights: One for each feature, (..., n).
        **options: `learn`, `warm_start`, and the function's options and settings.
    """

    _function = functional.quantile_lasso
    _loss = "quantile"

    def __init__(
        self, lam: Any = 1.0, quantile: Any = 0.5, *, weights: Any = None, **options: Any
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, quantile=quantile, **options)

    def _norm(self) -> dict[str, Any]:
        return {"quantile": self.quantile, **super()._norm()}
