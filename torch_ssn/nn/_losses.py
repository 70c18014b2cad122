"""Regression layers for several targets, classes, counts and quantiles."""

from __future__ import annotations

from typing import Any

from .. import functional
from ..functional._internal import Unpack
from ._help import documented
from ._keywords import (
    LikelihoodOptions,
    MultinomialOptions,
    MultiTaskOptions,
    RegressionOptions,
)
from ._regression import _SparseRegression


@documented
class MultiTaskLasso(_SparseRegression):
    """`functional.multi_task_lasso`: min ½‖AX − B‖² + lam Σ wᵢ‖row i of X‖.

    `layer(A, B)` takes A, (..., m, n), and B, (..., m, tasks), and returns X, (..., n, tasks). Its
    penalties are `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.MultiTaskLasso(1.0, learn=True)
        >>> layer(torch.randn(20, 4), torch.randn(20, 3)).shape
        torch.Size([4, 3])
    """

    _function = functional.multi_task_lasso
    _loss = "multi_task"

    def __init__(
        self, lam: Any = 1.0, *, weights: Any = None, **options: Unpack[MultiTaskOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class MultinomialLasso(_SparseRegression):
    """`functional.multinomial_lasso`: min Σᵢ (log Σₖ exp (AX)ᵢₖ − (AX)ᵢ,yᵢ) + lam Σⱼₖ wⱼ|Xⱼₖ|.

    `layer(A, y)` takes A, (..., m, n), and the labels y, (..., m), and returns X, (..., n, C). Its
    penalties are `lam` and `weights`. Give `classes` if a minibatch may lack the last class.

    Example:
        >>> layer = ssn.nn.MultinomialLasso(0.5, classes=3, learn=True)
        >>> layer(torch.randn(20, 4), torch.randint(3, (20,))).shape
        torch.Size([4, 3])
    """

    _function = functional.multinomial_lasso
    _loss = "multinomial"

    def __init__(
        self, lam: Any = 1.0, *, weights: Any = None, **options: Unpack[MultinomialOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)

    def _norm(self) -> dict[str, Any]:
        return {"classes": self.classes, **super()._norm()}


@documented
class PoissonLasso(_SparseRegression):
    """`functional.poisson_lasso`: min Σ (exp (Ax)ᵢ − yᵢ(Ax)ᵢ) + lam Σ wᵢ|xᵢ|.

    `layer(A, y)` takes A, (..., m, n), and the counts y, (..., m), and returns x, (..., n). Its
    penalties are `lam` and `weights`.

    Example:
        >>> layer = ssn.nn.PoissonLasso(1.0, learn=True)
        >>> layer(torch.randn(20, 4), torch.randint(5, (8, 20))).shape
        torch.Size([8, 4])
    """

    _function = functional.poisson_lasso
    _loss = "poisson"

    def __init__(
        self, lam: Any = 1.0, *, weights: Any = None, **options: Unpack[LikelihoodOptions]
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, **options)


@documented
class QuantileLasso(_SparseRegression):
    """`functional.quantile_lasso`: min Σ max(q rᵢ, (q − 1) rᵢ) + lam Σ wᵢ|xᵢ|, with r = b − Ax.

    `layer(A, b)` takes A, (..., m, n), and b, (..., m), and returns x, (..., n). Its penalties are
    `lam` and `weights`. x is piecewise constant in them, so only the objective has a gradient in
    them. `learn` does not cover `quantile`.

    Example:
        >>> layer = ssn.nn.QuantileLasso(0.5, quantile=0.9)
        >>> layer(torch.randn(20, 4), torch.randn(8, 20)).shape
        torch.Size([8, 4])
    """

    _function = functional.quantile_lasso
    _loss = "quantile"

    def __init__(
        self,
        lam: Any = 1.0,
        quantile: Any = 0.5,
        *,
        weights: Any = None,
        **options: Unpack[RegressionOptions],
    ) -> None:
        super().__init__({"lam": lam, "weights": weights}, quantile=quantile, **options)

    def _norm(self) -> dict[str, Any]:
        return {"quantile": self.quantile, **super()._norm()}
